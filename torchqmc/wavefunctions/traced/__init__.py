"""A user's module as a program that gives its forward Laplacian. `module.py` tells how the parts fit together."""
