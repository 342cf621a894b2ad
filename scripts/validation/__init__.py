"""Long runs against exact and published values."""
