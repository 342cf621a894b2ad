name: "b"
atoms: B 0 0 0
