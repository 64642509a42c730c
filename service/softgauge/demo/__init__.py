"""The service on simulated plants, with the truth beside the estimates."""
