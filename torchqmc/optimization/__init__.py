"""Improving the parameters of a trial wave function."""
