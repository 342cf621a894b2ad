"""Figures of results. They use no window and no global state of matplotlib."""
