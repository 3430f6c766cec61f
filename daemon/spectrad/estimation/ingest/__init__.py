"""From frames to sums: screening, channel groups, short records and saved state."""
