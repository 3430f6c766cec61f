"""Rows of text to numbers, from a file (`reader`) or as they arrive (`stream`)."""
