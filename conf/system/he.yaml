name: "he"
atoms: He 0 0 0
