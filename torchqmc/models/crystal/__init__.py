"""Crystals: their keys, their solver, and the workflows in which they differ."""
