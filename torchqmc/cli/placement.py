"""Where this process stands among the ranks that torchrun, Slurm or another of ours has started."""

import os
from typing import NamedTuple


class Placement(NamedTuple):
    """Among all ranks, and among those of this machine."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    @classmethod
    def found(cls) -> "Placement":
        """A batch script by itself is one rank, however many tasks its job has: only `srun` starts them."""
        get = os.environ.get
        if get("WORLD_SIZE") and get("RANK"):
            size = int(get("WORLD_SIZE", 1))
            return cls(int(get("RANK", 0)), size, int(get("LOCAL_RANK", 0)), int(get("LOCAL_WORLD_SIZE", 1)))
        size, nodes = int(get("SLURM_STEP_NUM_TASKS", 1)), int(get("SLURM_STEP_NUM_NODES", 1))
        return (
            cls(int(get("SLURM_PROCID", 0)), size, int(get("SLURM_LOCALID", 0)), size // nodes) if size > 1 else cls()
        )

    def variables(self) -> dict[str, str]:
        """As torchrun sets them."""
        names = "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "GROUP_RANK"
        return dict(zip(names, map(str, (*self, self.rank // self.local_size)), strict=True))
