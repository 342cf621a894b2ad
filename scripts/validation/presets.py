"""The systems in conf/system. This module must not load torch, because PyQMC's benchmark uses it."""

from pathlib import Path
from typing import Any

import yaml


def read_preset(name: str) -> dict[str, Any]:
    preset = yaml.safe_load((Path(__file__).parents[2] / f"conf/system/{name}.yaml").read_text())
    return preset.get("system", preset)
