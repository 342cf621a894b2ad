"""Solvers and orbital files. Each gives a `Reference`."""
