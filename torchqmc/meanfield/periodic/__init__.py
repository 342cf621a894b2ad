"""Orbitals of crystals: from PySCF's periodic mean fields to B-splines."""
