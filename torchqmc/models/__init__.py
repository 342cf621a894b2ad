"""All that is peculiar to one kind of system. Importing this package makes each `Model` known to the workflows."""

from torchqmc.models import hooke, molecule
from torchqmc.models.box import model as box_model
from torchqmc.models.crystal import model as crystal_model
from torchqmc.models.electron_gas import model as electron_gas_model

__all__ = ["box_model", "crystal_model", "electron_gas_model", "hooke", "molecule"]
