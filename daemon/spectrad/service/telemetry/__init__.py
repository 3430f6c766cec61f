"""What the daemon tells its operator: log lines, its own counters, and notifications to systemd."""
