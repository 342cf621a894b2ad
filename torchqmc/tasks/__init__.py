"""From a Hydra configuration to library calls and result files."""
