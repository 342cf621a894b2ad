# Bonds of 0.9572 angstrom at 104.52 degrees.
name: h2o
atoms: O 0 0 0; H 0 1.43043 1.10716; H 0 -1.43043 1.10716
