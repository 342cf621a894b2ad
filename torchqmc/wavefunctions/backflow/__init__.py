"""Backflow: determinants of positions that depend on all electrons."""
