"""From the arguments of a Python call to a workflow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from torchqmc.api.options import RuntimeOptions, key_of
from torchqmc.errors import InputError
from torchqmc.hamiltonian.hamiltonian import Hamiltonian, as_hamiltonian
from torchqmc.meanfield.gaussian.files import reference_from
from torchqmc.meanfield.reference import Reference
from torchqmc.runtime.runtime import Runtime
from torchqmc.runtime.threads import limited_threads
from torchqmc.settings import Settings, by_key, with_values
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import as_wavefunction
from torchqmc.workflows.base import Workflow
from torchqmc.workflows.context import Inputs, RunContext
from torchqmc.workflows.tasks import checked_workflow

FILE_KEYS = {
    **dict.fromkeys(("orbitals.path", "orbitals.beta_path", "orbitals.state"), "load_orbitals"),
    "invert.density": "load_density",
    "invert.error": "error=",
}
"""The keys that name files, and what takes their place in Python."""


def prepare(
    task: str | type[Workflow[Any]],
    system: System | Hamiltonian,
    keywords: Mapping[str, Any],
    options: Mapping[str, Any],
    implied: Mapping[str, Any] | None = None,
    psi: nn.Module | None = None,
    orbitals: Any = None,
    **inputs: Any,
) -> Workflow[Any]:
    """The workflow for `task`, with its input checked.

    Args:
        task: The name of a task, or a workflow class.
        system: The system or its Hamiltonian.
        keywords: The values of the call's own keywords, under their keys. None leaves the default.
        options: The values of the shared keywords.
        implied: Further defaults that follow from those.
        psi: The trial function, if the call takes one.
        orbitals: A `Reference`, or a source from which one can be loaded.
        **inputs: The other fields of `Inputs`.
    """
    section, further, defaults = "vmc" if task == "vmc" else "dmc", options.get("settings") or {}, by_key(Settings())
    shared = {
        key_of(name, section): value for name, value in options.items() if name not in RuntimeOptions.__annotations__
    }
    named, implied = (
        {key: value for key, value in own.items() if value is not None}
        for own in ({**keywords, **shared}, implied or {})
    )
    for key in further:
        if key in FILE_KEYS:
            raise InputError(f"{key} belongs to a file that the command reads: in Python, use {FILE_KEYS[key]}.")
        if key not in defaults:
            raise InputError(f"settings holds '{key}', which is not the key of any setting.")
        if key in named and named[key] not in (defaults[key], ()):
            raise InputError(f"{key} is given twice, as a keyword and in settings.")
    settings, hamiltonian = with_values(Settings(), {**implied, **named, **further}), as_hamiltonian(system)
    runtime = Runtime(**{name: options[name] for name in ("seed", "device", "compile", "monitor") if name in options})
    given = Inputs(
        None if psi is None else as_wavefunction(hamiltonian.system, psi),
        orbitals if isinstance(orbitals, Reference | None) else reference_from(orbitals),
        keys={*named, *further},
        **inputs,
    )
    workflow = checked_workflow(task, RunContext(hamiltonian, settings, given, runtime))
    if unread := [key for key in further if not workflow.reads(key)]:
        raise InputError(f"This call does not read {', '.join(unread)}: leave that out of settings.")
    return workflow


def perform(workflow: Workflow[Any], options: Mapping[str, Any]) -> Any:
    """The result of `workflow`, with the warnings of all the stages that led to it."""
    with limited_threads(options.get("threads")):
        result = workflow.perform()
    found = workflow.context.output.warnings
    return replace(result, warnings=found) if set(found) - set(getattr(result, "warnings", found)) else result


def call(
    task: str | type[Workflow[Any]],
    system: System | Hamiltonian,
    keywords: Mapping[str, Any],
    options: Mapping[str, Any],
    **rest: Any,
) -> Any:
    return perform(prepare(task, system, keywords, options, **rest), options)


def in_section(section: str, **values: Any) -> dict[str, Any]:
    return {f"{section}.{name}": value for name, value in values.items()}


def vmc_beside(options: Mapping[str, Any], alone: bool = False) -> dict[str, Any]:
    """The settings of a VMC run that accompanies DMC.

    It has the same walkers and moves, and two fifths as many steps. If it runs `alone`, it gets all the steps.
    """
    alike = {name: options.get(name) for name in ("walkers", "green", "moves", "steps")}
    if alike["steps"] and not alone:
        alike["steps"] = max(2, 2 * alike["steps"] // 5)
    return in_section("vmc", **alike)
