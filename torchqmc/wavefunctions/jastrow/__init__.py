"""Jastrow factors."""
