"""A model from history alone: fitting it, storing it, and building it in the model language."""
