name: "be"
atoms: Be 0 0 0
