"""Fitting a model's numbers to recorded data, by the likelihood of its Kalman filter's predictions."""
