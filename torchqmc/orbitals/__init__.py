"""Values, gradients and Laplacians of one-electron functions at batched points."""
