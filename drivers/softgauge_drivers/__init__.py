"""The outside world: field protocols, historian files and the simulated plant."""
