"""The `torchqmc` command: from a Hydra configuration to a workflow. Only this package knows Hydra."""

from torchqmc.cli.command import main

__all__ = ["main"]
