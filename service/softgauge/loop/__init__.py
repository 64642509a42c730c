"""Running sensors in real time."""
