"""Means and honest error bars of weighted, serially correlated samples."""
