"""The daemon: configuration, sockets, streams, solve scheduling, checkpoints, metrics and HTTP."""
