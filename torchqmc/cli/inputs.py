"""From the keys that name a system or a file to the objects that a workflow takes."""

import torchqmc.models  # noqa: F401 (makes them known)
from torchqmc.cli.schema import Configuration
from torchqmc.errors import InputError
from torchqmc.io.density_files import read_density
from torchqmc.io.storage import load_density, load_wavefunction
from torchqmc.meanfield.gaussian.claims import Claims
from torchqmc.meanfield.gaussian.files import reference_from
from torchqmc.meanfield.reference import Reference
from torchqmc.reading import user_path
from torchqmc.settings import OrbitalSettings, SystemSettings
from torchqmc.systems.base import System
from torchqmc.workflows.context import Inputs
from torchqmc.workflows.model import MODELS

GRID_TASKS = "density", "invert", "cycle"
"""These solve a prolate mean field even beside an orbital file."""


def read_inputs(config: Configuration, given: set[str]) -> tuple[System, Inputs, str]:
    """With the name under which the system is reported."""
    inputs, invert = Inputs(keys=given), config.invert
    if config.wavefunction is not None:
        inputs.psi = load_wavefunction(config.wavefunction)
    source = None if invert.density in ("dmc", "scf") else user_path(invert.density)
    density = load_density(source) if source and (source.is_dir() or source.suffix == ".h5") else None
    if config.orbitals.path:
        inputs.reference = _read_orbitals(config, given)
        given = given - {"system.ecp", "system.charge", "system.spin"}
    loaded = density or inputs.psi or inputs.reference
    system = chosen_system(config.system, given, loaded.system if loaded else None)
    inputs.density = read_density(source, system) if source and not density else density
    inputs.density_error = read_density(user_path(invert.error), system) if invert.error else None
    own_name = loaded or config.system.name == "molecule" or config.system.file or "system.atoms" in given
    return system, inputs, system.formula if own_name else config.system.name


def _read_orbitals(config: Configuration, given: set[str]) -> Reference:
    """A file leaves nothing for the keys of a solver to do."""
    settings, system, defaults = config.orbitals, config.system, OrbitalSettings()
    names = ["natural", "cartesian"]
    names += [] if config.task in GRID_TASKS else ["xc", "occupations", "extent", "resolution", "max_iterations"]
    changed = [name for name in names if getattr(settings, name) != getattr(defaults, name)]
    idle = changed or ["xc"] * ("xc" in names and "orbitals.xc" in given)
    if idle and not config.resume:
        raise InputError(f"orbitals.{idle[0]} has no effect on the orbitals of a file: leave it out.")
    return reference_from(
        settings.path, Claims(system.ecp, system.charge, system.spin), settings.state, settings.beta_path
    )


def chosen_system(settings: SystemSettings, given: set[str], loaded: System | None) -> System:
    """That of a file, if one was `loaded`. The `given` keys must then agree with it."""
    for key in ("system.xyz", "system.structure"):
        if {"system.atoms", key} <= given:
            raise InputError(f"Give either system.atoms or {key}, not both.")
    if loaded is None:
        return build_system(settings)
    keys = {key for key in given if key.startswith("system")}
    if settings.kind == "molecule" and settings.atoms is None and settings.file is None:
        keys.discard("system")
    if keys and not build_system(settings).equals(loaded):
        raise InputError(
            f"The file belongs to another system or geometry, {loaded}: leave out the system keys to use it."
        )
    return loaded


def build_system(settings: SystemSettings) -> System:
    """By the model of its kind, which must read every key that is set."""
    model = next(model for model in MODELS.values() if settings.kind in model.kinds)
    defaults = SystemSettings(), SystemSettings(unit="bohr", charge=0, spin=0)
    for owner in MODELS.values():
        for key in set(owner.keys) - set(model.keys):
            if all(getattr(settings, key) != getattr(default, key) for default in defaults):
                keys = ", ".join(f"system.{key}" for key in owner.keys if key not in model.keys)
                raise InputError(f"{keys} belong to system={owner.kinds[0]}, not to {settings.name}.")
    system = model.build(settings)
    if settings.spin not in (None, system.up - system.down):
        raise InputError(f"system.spin={settings.spin} contradicts {system.up} up and {system.down} down electrons.")
    return system
