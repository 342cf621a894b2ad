name: li2
atoms: Li 0 0 0; Li 0 0 5.051
