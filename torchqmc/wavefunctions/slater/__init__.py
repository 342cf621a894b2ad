"""Slater determinants and their sums."""
