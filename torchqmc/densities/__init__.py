"""Spin densities of atoms and diatomics, averaged around the axis, with their errors."""
