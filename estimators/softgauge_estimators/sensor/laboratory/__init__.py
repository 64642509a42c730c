"""What laboratory samples teach a sensor, and its record against them."""
