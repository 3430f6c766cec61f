"""From a density to what users ask of it: peaks, modes, band figures and changes."""
