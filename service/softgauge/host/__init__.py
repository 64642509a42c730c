"""What the operating system provides: clocks, logs, sockets, threads and systemd."""
