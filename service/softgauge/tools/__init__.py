"""The offline tools behind the commands, and their shared helpers."""
