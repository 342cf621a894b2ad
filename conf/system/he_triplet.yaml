name: he_triplet
atoms: He 0 0 0
spin: 2
