"""A run's folder, its checkpoints, TensorBoard and the console."""
