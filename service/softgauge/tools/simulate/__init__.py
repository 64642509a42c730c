"""The `simulate` command: a plant alone, or under controllers."""
