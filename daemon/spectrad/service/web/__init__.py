"""HTTP: metrics, health checks, spectra as JSON and the live page."""
