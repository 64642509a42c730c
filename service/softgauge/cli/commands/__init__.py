"""One module per command, each with a `command` function and only light imports at the top."""
