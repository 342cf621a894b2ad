import pytest
from support import QUICK, result

import torchqmc


@pytest.mark.parametrize("task", ["density", "observables", "timestep"])
def test_tasks_with_a_pseudopotential(command, tmp_path, task):
    sizes = ["dmc.walkers=100", "dmc.steps=60", "vmc.walkers=100", "vmc.steps=20", "jastrow=pade", "jastrow.b=0.8"]
    steps = "extrapolation.timesteps=[0.1,0.2]" if task == "timestep" else "dmc.timestep=0.2"
    command(
        f"task={task}", "system=b", "system.ecp={B:ccecp}", "orbitals.basis=vdz", "output=out", steps, *sizes, *QUICK
    )
    assert result("out")["energy"]["mean"] == pytest.approx(-2.6, abs=0.1)
    if task == "density":
        assert result("out")["electrons"] == pytest.approx({"up": 2, "down": 1})
        assert (tmp_path / "out/spin_density.cube").exists()
        assert torchqmc.load_density("out").mean.ndim == 4
