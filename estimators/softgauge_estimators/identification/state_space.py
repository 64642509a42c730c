"""Linear systems dx/dt = A x + B u, y = C x + D u, and the ways to connect them.

SciPy is slow to import and every command loads this module, so each function imports it for itself.
"""

from collections.abc import Sequence
from math import comb, perm
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.identification.process import Array, Process

_PADE_ORDER = 8
TRUSTED_DELAY_PHASE = 10.0
"""In rad. Up to this lag the Padé form of a dead time is right to 0.1 degrees."""


class StateSpace(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array

    def then(self, other: "StateSpace") -> "StateSpace":
        """In series: these outputs are the other's inputs."""
        import scipy.linalg

        a = scipy.linalg.block_diag(self.a, other.a)
        a[len(self.a) :, : len(self.a)] = other.b @ self.c
        b = np.vstack([self.b, other.b @ self.d])
        return StateSpace(a, b, np.hstack([other.d @ self.c, other.c]), other.d @ self.d)

    def fed_back(self, output: int, into: int) -> "StateSpace":
        """With one output connected to one input, which is then gone."""
        kept = [index for index in range(self.b.shape[1]) if index != into]
        by_state = self.c[[output]] / (1 - self.d[output, into])
        by_input = self.d[[output]][:, kept] / (1 - self.d[output, into])
        b, d = self.b[:, [into]], self.d[:, [into]]
        return StateSpace(
            self.a + b @ by_state,
            self.b[:, kept] + b @ by_input,
            self.c + d @ by_state,
            self.d[:, kept] + d @ by_input,
        )

    def outputs(self, rows: Sequence[int]) -> "StateSpace":
        return self._replace(c=self.c[list(rows)], d=self.d[list(rows)])

    def pruned(self) -> "StateSpace":
        """Without the states that no input reaches or that reach no output."""
        links = self.a != 0
        reached = (self.b != 0).any(axis=1)
        seen = (self.c != 0).any(axis=0)
        for _ in self.a:
            reached = reached | links[:, reached].any(axis=1)
            seen = seen | links[seen].any(axis=0)
        kept = np.flatnonzero(reached & seen)
        return StateSpace(self.a[np.ix_(kept, kept)], self.b[kept], self.c[:, kept], self.d)

    def frequency_response(self, frequency: Array) -> NDArray[np.complex128]:
        """From the first input to the first output. In Schur form each frequency is one back substitution."""
        import scipy.linalg

        balanced, (scale, _) = scipy.linalg.matrix_balance(self.a, permute=False, separate=True)
        triangular, basis = scipy.linalg.schur(balanced, output="complex")
        b = basis.conj().T @ (self.b[:, 0] / scale)
        x = np.zeros((len(b), len(frequency)), dtype=complex)
        for row in reversed(range(len(b))):
            x[row] = (b[row] + triangular[row] @ x) / (1j * frequency - triangular[row, row])
        return np.asarray((self.c[0] * scale) @ basis @ x + self.d[0, 0])


def static(gains: Sequence[Sequence[float]] | Array) -> StateSpace:
    d = np.array(gains, dtype=float)
    return StateSpace(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)


def side_by_side(*systems: StateSpace) -> StateSpace:
    """Unconnected, with the inputs and the outputs of one after those of the other."""
    import scipy.linalg

    return StateSpace(*(scipy.linalg.block_diag(*matrices) for matrices in zip(*systems, strict=True)))


def dead_time(seconds: float) -> StateSpace:
    """The Padé form, as a chain of second-order all-pass sections, which is well conditioned."""
    chain = static([[1.0]])
    if not seconds:
        return chain
    order = _PADE_ORDER
    poles = np.roots([comb(order, k) / perm(2 * order, k) for k in reversed(range(order + 1))]) / seconds
    for pole in poles[poles.imag > 0]:
        size = abs(pole)
        decay = -2 * pole.real
        a = np.array([[0, size], [-size, -decay]])
        chain = chain.then(StateSpace(a, np.array([[0.0], [1.0]]), np.array([[0, -2 * decay]]), np.eye(1)))
    return chain


def lags(process: Process) -> StateSpace:
    """An identified process without its dead time."""
    rate = 1 / process.time_constant
    if process.damping is None:
        return StateSpace(
            np.array([[-rate]]), np.array([[rate]]), np.array([[process.gain]]), np.zeros((1, 1))
        )
    a = rate * np.array([[0, 1], [-1, -2 * process.damping]])
    return StateSpace(a, np.array([[0], [rate]]), np.array([[process.gain, 0]]), np.zeros((1, 1)))
