"""The operations over which the results of a run may be averaged."""

from typing import NamedTuple

import numpy as np
import torch

from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.evaluator import Evaluator
from torchqmc.systems.point_group import PointGroup
from torchqmc.wavefunctions.base import WaveFunction

CONFIGURATIONS = 16
LARGEST_CHANGE = 0.01
"""Of log |psi|, in the median. The grid of a functional changes it by less, and a broken symmetry by about one."""


class Symmetry(NamedTuple):
    """A point group, and whether the up and the down electrons may change places."""

    group: PointGroup
    equal_spins: bool


def shared_symmetry(hamiltonian: Hamiltonian, psi: WaveFunction, runtime: Runtime) -> Symmetry:
    """The operations of a molecule that also leave |psi| as it is. A degenerate or a broken state has fewer.

    A run that began without them goes on without them.
    """
    system = hamiltonian.system
    plain = system.has_native_potential and not system.periodic and not hamiltonian.has_added_terms
    if not plain or runtime.checkpointer.predates("symmetry"):
        return Symmetry(PointGroup.trivial(system), False)
    group, evaluator = PointGroup.of(system), Evaluator.of(hamiltonian, psi, runtime)
    kept = np.asarray(runtime.checkpointer.once("symmetry", lambda: _changes(evaluator, group))) < LARGEST_CHANGE
    return Symmetry(group.subgroup(kept[:-1]), bool(kept[-1]) and system.up == system.down)


def _changes(evaluator: Evaluator, group: PointGroup) -> list[float]:
    """Those of log |psi| under each operation, and last under the exchange of the spins."""
    system = evaluator.move.system
    positions = system.initial_positions(CONFIGURATIONS, torch.Generator().manual_seed(0)).cpu()
    centre, rotations = torch.tensor(group.centre)[:, None, None], torch.tensor(group.rotations)
    images = torch.einsum("gab,bew->aegw", rotations, positions - centre).flatten(2) + centre
    images = torch.cat([images, positions.roll(system.up, 1)], 2).to(system.nuclei.device)
    logs = evaluator(images, images.new_zeros(images.shape[-1], dtype=torch.int64)).log.view(-1, CONFIGURATIONS)
    return (logs - logs[0]).abs().nan_to_num(torch.inf).median(1).values.tolist()
