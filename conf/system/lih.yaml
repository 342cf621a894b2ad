name: lih
atoms: Li 0 0 0; H 0 0 3.015
