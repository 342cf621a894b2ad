import h5py
import numpy as np
import pytest
from support import QUICK, result


def test_the_task_leaves_arrays_plots_and_a_cube(command, reported_plots, tmp_path):
    sizes = ["dmc.walkers=100", "dmc.steps=200", "vmc.walkers=100", "vmc.steps=100"]
    command("task=density", "system=h", "density.distribution=extrapolated", "output=out", *sizes, *QUICK)
    assert result("out")["electrons"] == pytest.approx({"up": 1, "down": 0})
    with h5py.File("out/data.h5") as data:
        assert np.sum(data["density/mean"][()] * data["grid/volume"][()]) == pytest.approx(1)
    assert {"density_axis", "density_plane"} <= reported_plots
    lines = (tmp_path / "out/density.cube").read_text().splitlines()
    axes = np.loadtxt(lines[3:6])
    values = np.array(" ".join(lines[7:]).split(), dtype=float).reshape(axes[:, 0].astype(int))
    assert values.sum() * np.linalg.det(axes[:, 1:]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_cycle(command):
    sizes = ["dmc.walkers=400", "dmc.steps=1500", "dmc.timestep=0.05"]
    command("task=cycle", "system=he", "output=out", *sizes, *QUICK)
    first, second = result("out")["rounds"]
    assert second["energy"] == result("out")["energy"]
    assert abs(second["energy"]["mean"] + 2.9037244) < 4 * second["energy"]["error"] < 4e-3
    assert first["density_change"] is None
    assert second["density_change"] < 4 * second["density_noise"] < 0.2
