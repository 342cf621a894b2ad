"""Optimisation under a user's own Lightning `Trainer`."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchqmc.hamiltonian.hamiltonian import Hamiltonian, as_hamiltonian
from torchqmc.optimization.objective import Objective, energy_weight_of, require_trainable
from torchqmc.optimization.samples import SampleSource
from torchqmc.runtime.chunks import join
from torchqmc.runtime.runtime import Runtime
from torchqmc.settings import OptimizeSettings, require_count
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import as_wavefunction

OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
_ADAM = partial(torch.optim.Adam, lr=0.01)


class VMCModule(LightningModule):
    """Trains `psi` in place. Each step moves the walkers, and descends on where they are; it needs no data.

    It logs `energy`, `variance` and `loss`.

    Args:
        objective: "energy", "variance" or "mix".
        optimizer: Makes the optimiser from the parameters.
        seed: Each rank adds its number.
    """

    def __init__(
        self,
        system: System | Hamiltonian,
        psi: nn.Module,
        *,
        objective: str = "energy",
        walkers: int = 1000,
        optimizer: OptimizerFactory = _ADAM,
        steps_per_epoch: int = 100,
        seed: int | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__()
        require_count("steps_per_epoch", steps_per_epoch)
        self.settings = OptimizeSettings(objective, walkers=walkers)
        # Not a submodule, so that the state_dict holds the trial function alone.
        self._hamiltonian: Hamiltonian
        vars(self)["_hamiltonian"] = as_hamiltonian(system)
        self.psi = as_wavefunction(self._hamiltonian.system, psi)
        require_trainable(self.psi)
        self._optimizer, self._steps, self._seed, self._compile = optimizer, steps_per_epoch, seed, compile

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer(require_trainable(self.psi).values())

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(self._steps), batch_size=None)  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        runtime = Runtime(None if self._seed is None else self._seed + self.global_rank, self.device, self._compile)
        self._source = SampleSource(self._hamiltonian, self.psi, self.settings.walkers, runtime, expected_steps=0)

    def on_train_batch_start(self, batch: object, batch_idx: int) -> None:
        """Sampling stays outside `training_step`, which an optimiser such as L-BFGS calls many times."""
        self._source.refresh()
        sample = join(self._source.snapshots(self.settings.walkers, settling_steps=4))
        weight = energy_weight_of(self.settings.objective, self.psi)
        self._objective = Objective(self.psi, sample, weight, self._source.sampler.runtime)

    def training_step(self, batch: object, batch_idx: int) -> Tensor:
        loss, energies = self._objective.loss(), self._objective.sample.local_energy
        scalars = {"energy": energies.mean(), "variance": energies.var(), "loss": loss}
        self.log_dict(scalars, prog_bar=True, batch_size=len(energies))
        return loss
