"""`softgauge learn`: from history to a configuration, a stored model and a report."""
