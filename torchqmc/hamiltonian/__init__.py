"""The local energy, term by term."""
