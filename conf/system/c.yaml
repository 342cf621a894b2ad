name: "c"
atoms: C 0 0 0
