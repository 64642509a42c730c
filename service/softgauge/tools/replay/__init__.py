"""A sensor over recorded data: estimates, their scores and a report."""
