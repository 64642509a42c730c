"""Numerical building blocks that several estimators share."""
