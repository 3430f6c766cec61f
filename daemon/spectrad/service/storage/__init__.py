"""Checkpoints: their bytes, their migrations, the state directory, and the thread that writes them."""
