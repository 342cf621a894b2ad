kind: neural
