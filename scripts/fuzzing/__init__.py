"""Fuzzing of the parsers.

Each module whose name does not begin with an underscore is a target. It has `SEEDS`, a list of valid files as bytes,
and `read(path)`, which parses one file and may raise only `InputError`.
"""

import pkgutil

TARGETS = sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))
