"""The model language, and the numerical functions derived from a model."""
