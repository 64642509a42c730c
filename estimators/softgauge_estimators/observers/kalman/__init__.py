"""Estimators with a covariance: the extended and unscented Kalman filters, and the moving horizon."""
