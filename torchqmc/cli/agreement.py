"""Checking that the ranks of a launcher run the same job."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchqmc.checkpoint.storable import Arrays
from torchqmc.cli.resume import PATHS, Given
from torchqmc.cli.schema import Configuration
from torchqmc.errors import InputError
from torchqmc.reading import read_if_present, user_path
from torchqmc.runtime.ranks import Ranks
from torchqmc.settings import by_key
from torchqmc.systems.base import System

PER_RANK = "threads", "device", "devices", "patience_minutes", "resume"
"""The keys in which ranks may differ. Resumed ranks are compared by the settings that they have read."""


def require_same_job(ranks: Ranks, config: Configuration, given: Given, system: System) -> None:
    """Every rank raises the same error. Files count by their content, since machines may mount them elsewhere."""
    code = _content(sorted(Path(__file__).parents[1].rglob("*.py")))
    if _differing(ranks, {"code": code}):  # then even the list of keys may differ
        raise InputError("The ranks run different versions of torchqmc: give every machine the same installation.")
    values = {key: value for key, value in by_key(config).items() if key not in PER_RANK}
    values["output"] = given.get("output")  # a sweep numbers its own
    values["system.ecp"] = None  # it may name files, and is part of the system
    for key in PATHS:
        if values[key] not in (None, "dmc", "scf") and (path := user_path(values[key])).exists():
            values[key] = _content(sorted([*path.glob("*.h5"), *path.glob("*.txt")]) if path.is_dir() else [path])
    if keys := _differing(ranks, {key: repr(value) for key, value in values.items()} | {"system": _described(system)}):
        raise InputError(
            f"The ranks do not run the same job: they differ in {', '.join(keys)}. "
            "Give all of them the same keys and files, or start separate jobs with srun --ntasks=1."
        )


def _differing(ranks: Ranks, texts: dict[str, str]) -> list[str]:
    digests = np.array([int.from_bytes(hashlib.sha256(text.encode()).digest()[:6]) for text in texts.values()], float)
    largest, negated_least = ranks.largest(np.stack([digests, -digests]))
    return [key for key, spread in zip(texts, largest + negated_least, strict=True) if spread]


def _content(paths: Iterable[Path]) -> str:
    return " ".join(hashlib.sha256(read_if_present(path) or b"").hexdigest() for path in paths)


def _described(system: System) -> str:
    """To nine decimals, as machines may round differently."""
    arrays = Arrays()
    text = json.dumps([arrays.describe(system), [array.tolist() for array in arrays.items]])
    return repr(json.loads(text, parse_float=lambda number: round(float(number), 9) + 0.0))
