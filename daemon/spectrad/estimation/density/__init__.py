"""What a fit yields: a spectral density, its parts, and the mesh on which it is integrated."""
