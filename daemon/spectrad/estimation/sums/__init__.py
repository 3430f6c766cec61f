"""What is remembered of the frames: running sums in constant memory."""
