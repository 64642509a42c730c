"""Planning and advice for any batch model with a recipe or a utility."""
