"""What `check` finds out about an installation. It reads, and never writes to a device."""
