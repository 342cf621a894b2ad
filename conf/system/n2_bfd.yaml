name: n2_bfd
atoms: N 0 0 0; N 0 0 2.0743
ecp: bfd
