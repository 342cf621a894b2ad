name: n2
atoms: N 0 0 0; N 0 0 2.0743
