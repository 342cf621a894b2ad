"""Gaussian cube files, in bohr."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchqmc.report.folder import atomically
from torchqmc.systems.base import System


def cube_axes(system: System, margin: float, spacing: float, most: int = 100) -> list[np.ndarray]:
    """Evenly spaced coordinates along x, y and z that reach `margin` beyond the nuclei."""
    nuclei = system.nuclei.cpu().numpy() if len(system.charges) else np.zeros((1, 3))
    low, high = nuclei.min(0) - margin, nuclei.max(0) + margin
    spacing = max(spacing, float((high - low).max()) / most)
    return [np.arange(start, end + spacing / 2, spacing) for start, end in zip(low, high, strict=True)]


def write_cube(
    path: Path, system: System, axes: list[np.ndarray], values: Callable[[np.ndarray], np.ndarray], title: str
) -> None:
    """`values` maps the points `[x, y, z, 3]` to the field."""

    def line(count: int, *numbers: float) -> str:
        return f"{count:5d}" + "".join(f"{number:12.6f}" for number in numbers) + "\n"

    field = values(np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    field = np.where(abs(field) < 1e-99, 0, field)  # a longer exponent would break the fixed width
    with atomically(path) as temporary, temporary.open("w") as file:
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
