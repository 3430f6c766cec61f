"""A snapshot to an encoded spectrum with its figures, and the solver processes that do that work."""
