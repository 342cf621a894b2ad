"""What is measured on walkers."""
