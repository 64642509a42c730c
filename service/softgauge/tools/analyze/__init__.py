"""The `analyze` command: what to analyse, and what to print."""
