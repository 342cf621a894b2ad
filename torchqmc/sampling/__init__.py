"""Walkers, their moves, the VMC and DMC steps, and the one run loop."""
