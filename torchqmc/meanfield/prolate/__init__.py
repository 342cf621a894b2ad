"""Kohn-Sham orbitals of atoms and diatomics at the basis-set limit, in prolate spheroidal coordinates."""
