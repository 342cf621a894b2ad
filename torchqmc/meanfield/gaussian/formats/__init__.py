"""The readers of orbital files, one for each format."""
