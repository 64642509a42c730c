"""The running service: sensors stepping in real time, and what people do to them."""
