name: "n"
atoms: N 0 0 0
