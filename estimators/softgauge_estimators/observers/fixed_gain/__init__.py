"""Observers whose gains are designed, not derived from noise levels."""
