"""Orbitals and determinants in a Gaussian basis: from PySCF, or from the files of other programs."""
