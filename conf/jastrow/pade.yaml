kind: pade
