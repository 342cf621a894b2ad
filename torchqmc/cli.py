"""The `torchqmc` command."""

import os
import sys
from functools import partial
from pathlib import Path
from typing import cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchqmc.report.folder import claim_folder
from torchqmc.tasks import sweep
from torchqmc.tasks.failures import USER_ERRORS, sentence
from torchqmc.tasks.schema import Configuration

TEXT_KEYS = (
    "system.atoms",
    "system.xyz",
    "orbitals.path",
    "orbitals.basis",
    "output",
    "wavefunction",
    "invert.density",
)
"""Their values may hold characters that Hydra's grammar only accepts in quotes, which the shell has removed."""

SWEEP_FLAGS = {"-m", "--multirun", "hydra.mode=MULTIRUN"}


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us
    sweeping = not SWEEP_FLAGS.isdisjoint(sys.argv)
    arguments = [_quoted(argument, sweeping) for argument in sys.argv[1:]]
    try:
        (_sweep if sweeping else _launch)(arguments)
    except USER_ERRORS as error:
        sys.exit(f"torchqmc: {sentence(error)}")
    except KeyboardInterrupt:
        sys.exit(130)


def _launch(arguments: list[str]) -> None:
    package = Path(__file__).parent
    conf = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    ConfigStore.instance().store(name="schema", node=Configuration)
    sys.argv[1:] = arguments
    hydra.main(str(conf), "config", version_base="1.3")(_job)()


def _sweep(arguments: list[str]) -> None:
    """`output` names the sweep's folder, in which Hydra numbers one for each member."""
    outputs = [argument for argument in arguments if argument.startswith(("output=", "hydra.sweep.dir="))]
    output = OverridesParser.create().parse_override(outputs[-1]).value() if outputs else None
    folder = claim_folder(None if output is None else str(output), "sweep")
    others = [argument for argument in arguments if argument not in outputs and argument not in SWEEP_FLAGS]
    try:
        _launch(["--multirun", _quoted(f"hydra.sweep.dir={folder}", always=True), *others])
    finally:
        failed = sweep.conclude(folder)
        if not any(folder.glob("*/")):  # refused before any member began
            (folder / "multirun.yaml").unlink(missing_ok=True)
            folder.rmdir()
    if failed:
        sys.exit(f"torchqmc: {failed} of the sweep's members failed; {folder / 'sweep.csv'} says why.")


def _job(composed: DictConfig) -> None:
    context = HydraConfig.get()
    if context.mode != RunMode.MULTIRUN:
        return _run(composed)
    composed.output = context.runtime.output_dir
    sweep.run_member(partial(_run, composed), Path(composed.output), list(context.overrides.task))


def _run(composed: DictConfig) -> None:
    config, context = cast(Configuration, OmegaConf.to_object(composed)), HydraConfig.get()
    given = {override.lstrip("+").partition("=")[0] for override in context.overrides.task}

    from torchqmc.tasks.run import run_task  # loads torch, which the checks above do without

    run_task(config, given, alone=context.runtime.choices["hydra/launcher"] == "basic")


def _quoted(argument: str, sweeping: bool = False, always: bool = False) -> str:
    key, _, value = argument.partition("=")
    grammar = value.startswith(("'", '"')) or value == "null" or (sweeping and "," in value and key != "output")
    if not always and (key not in TEXT_KEYS or grammar):
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"
