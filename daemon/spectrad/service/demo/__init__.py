"""A simulated sensor, a daemon and Welch's method, side by side."""
