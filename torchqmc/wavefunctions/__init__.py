"""Trial wave functions: determinants, Jastrow factors and their product."""
