"""The mathematics of softgauge. No clock, socket or file."""
