"""What a model and its instruments can tell, before there is any data."""
