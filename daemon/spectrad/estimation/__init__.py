"""From samples to a Spectrum."""
