"""Gaussian cube files, in bohr."""

import io
from pathlib import Path

import numpy as np

from torchqmc.io.folder import replacing
from torchqmc.systems.base import System


def write_cube(path: Path, system: System, axes: list[np.ndarray], field: np.ndarray, title: str) -> None:
    """`field` is `[x, y, z]`."""

    def line(count: int, *numbers: float) -> str:
        return f"{count:5d}" + "".join(f"{number:12.6f}" for number in numbers) + "\n"

    field = np.where(abs(field) < 1e-99, 0, field)  # a longer exponent would break the fixed width
    with replacing(path) as raw, io.StringIO() as file:
        file.write(f"torchqmc: {title}\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        file.write(line(len(system.charges), *(axis[0] for axis in axes)))
        file.writelines(
            line(len(axis), *(axis[1] - axis[0]) * unit) for axis, unit in zip(axes, np.eye(3), strict=True)
        )
        for number, charge, position in zip(
            system.numbers, system.charges.tolist(), system.nuclei.tolist(), strict=True
        ):
            file.write(line(number, charge, *position))
        count = len(axes[2])
        layout = ("%13.5E" * 6 + "\n") * (count // 6) + ("%13.5E" * (count % 6) + "\n" if count % 6 else "")
        file.writelines(layout % tuple(row) for row in field.reshape(-1, count))
        raw.write(file.getvalue().encode())
