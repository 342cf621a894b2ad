"""How the command line words an error."""

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from torchqmc.errors import TorchQMCError


def is_users(error: BaseException) -> bool:
    """Whether it needs no traceback."""
    ours = isinstance(error, TorchQMCError | HydraException | OmegaConfBaseException)
    machines = isinstance(error, OSError) and error.filename is not None
    return ours or machines or type(error).__module__.startswith("submitit.")


def sentence(error: BaseException) -> str:
    """An error in one line, without Hydra's advice to its own developers."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} '{name}': choose from {', '.join(error.options)}."
    lines = [str(part).splitlines()[0].rstrip(".") for part in (error, error.__cause__) if part and str(part)]
    return (": ".join(dict.fromkeys(lines)) or type(error).__name__) + "."
