"""One-particle solvers."""
