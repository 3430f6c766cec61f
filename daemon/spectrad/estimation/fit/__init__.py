"""From sums to a density: the prior, the power of lines, the Hellinger steps and the other methods."""
