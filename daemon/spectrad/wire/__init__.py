"""Messages to values and back, and the small sender and subscriber that clients use."""
