name: "o"
atoms: O 0 0 0
