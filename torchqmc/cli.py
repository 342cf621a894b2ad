"""The `torchqmc` command."""

import os
import sys
from pathlib import Path
from typing import cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchqmc.errors import TorchQMCError
from torchqmc.tasks.schema import Configuration

TEXT_KEYS = ("system.atoms", "output", "wavefunction")
"""Their values may hold characters that Hydra's grammar only accepts in quotes, which the shell has removed."""


def main() -> None:
    package = Path(__file__).parent
    conf = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    ConfigStore.instance().store(name="schema", node=Configuration)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us
    sys.argv[1:] = [_quoted(argument) for argument in sys.argv[1:]]
    try:
        hydra.main(str(conf), "config", version_base="1.3")(_run)()
    except (TorchQMCError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"torchqmc: {_sentence(error)}")
    except KeyboardInterrupt:
        sys.exit(130)


def _run(composed: DictConfig) -> None:
    config = cast(Configuration, OmegaConf.to_object(composed))
    system_chosen = any(override.lstrip("+").startswith("system") for override in HydraConfig.get().overrides.task)

    from torchqmc.tasks.run import run_task  # loads torch, which the checks above do without

    run_task(config, system_chosen)


def _quoted(argument: str) -> str:
    key, _, value = argument.partition("=")
    if key not in TEXT_KEYS or value.startswith(("'", '"')) or value == "null":
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def _sentence(error: BaseException) -> str:
    """An error in one line, without Hydra's advice to its own developers."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} '{name}': choose from {', '.join(error.options)}."
    lines = [str(part).splitlines()[0].rstrip(".") for part in (error, error.__cause__) if part and str(part)]
    return ": ".join(dict.fromkeys(lines)) + "."
