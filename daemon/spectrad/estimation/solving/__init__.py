"""One solve: from a snapshot of a stream, through each group of channels, to what a Spectrum holds."""
