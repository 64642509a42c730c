"""From a configuration and recorded runs to a fitted, validated configuration."""
