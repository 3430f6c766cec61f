"""The service as Ray actors, behind one front. Only `connection` and `supervisor` import Ray."""
