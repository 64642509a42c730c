"""Observers built on reaction invariants, which need no kinetics."""
