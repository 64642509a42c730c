"""The `identify` command: from data files to a report and a plot."""
