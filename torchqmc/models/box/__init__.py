"""Reboredo's two fermions in a square box, whose exact state is known."""
