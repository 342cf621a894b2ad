name: o_bfd
atoms: O 0 0 0
ecp: bfd
