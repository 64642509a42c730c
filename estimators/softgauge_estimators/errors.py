"""Errors that carry a message for the user."""


class InputError(ValueError):
    """Something the user gave is wrong. Commands print it and exit with 2."""


class ModelError(InputError):
    """A model is wrongly declared, or cannot be used in the way that was asked."""


class OperationError(RuntimeError):
    """The input was right but the job could not be done. Commands print it and exit with 1."""


class DivergenceError(OperationError):
    """The equations have no finite solution from the present state."""
