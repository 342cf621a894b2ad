name: h2
atoms: H 0 0 0; H 0 0 1.4
