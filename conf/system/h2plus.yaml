name: h2plus
atoms: H 0 0 0; H 0 0 2.0
charge: 1
