import pytest
import torch
from support import QUICK, random_positions, result
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchqmc


def test_a_stored_function_is_reused_as_it_is(command):
    command("task=optimize", "system=he", "output=first", *QUICK)
    assert {"optimize/energy", "optimize/variance"} <= set(EventAccumulator("first").Reload().Tags()["scalars"])
    command("task=vmc", "wavefunction=first", "vmc.walkers=200", "vmc.steps=100", "output=second", *QUICK)
    first, second = (torchqmc.load_wavefunction(folder) for folder in ("first", "second"))
    positions = random_positions(first.system)
    assert torch.equal(first(positions).log, second(positions).log)
    assert "scf_energy" not in result("second")
    assert result("second")["variance"]["mean"] < 0.03
    with pytest.raises(SystemExit, match="another system"):
        command("system=li", "wavefunction=first")


@pytest.mark.slow
def test_the_timestep_task(command, reported_plots):
    sizes = ["dmc.walkers=100", "dmc.steps=600", "extrapolation.timesteps=[0.05,0.1,0.2]"]
    command("task=timestep", "system=h2", "output=out", *sizes, *QUICK)
    record = result("out")
    assert [point["timestep"] for point in record["timesteps"]] == [0.2, 0.1, 0.05]
    assert record["walker_steps"] == pytest.approx(60_000, rel=0.01)
    assert record["degrees_of_freedom"] == 1
    assert "timestep" in reported_plots
