"""The named streams: their messages' order, their estimates, their turns to be solved, their metrics."""
