"""Expansions in determinants: CSFs, excitations and point-group symmetry."""
