"""One running model with its estimator: signal checks, quality, laboratory samples and checkpoints."""
