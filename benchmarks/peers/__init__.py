"""The other tools, each set up as a careful user of it would. Nothing here imports softgauge."""
