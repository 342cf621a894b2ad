name: "li"
atoms: Li 0 0 0
