name: "ne"
atoms: Ne 0 0 0
