import numpy as np
from support import QUICK, result


def test_the_task(command, reported_plots):
    brief = ["dmc.walkers=60", "dmc.steps=60", *QUICK]
    command("task=response", "system=h", "jastrow=none", "dmc.timestep=0.2", *brief, "output=atom")
    assert result("atom")["polarizability"]["error"] > 0
    assert np.shape(result("atom")["polarizability_tensor"]) == (3, 3)
    reported_plots.clear()
    command("task=response", "system=electron_gas", "system.electrons=2", "dmc.timestep=1", *brief, "output=gas")
    assert {"q_over_kf", "chi", "local_field_factor"} < set(result("gas")["response"][0])
    assert 3.5 < result("gas")["response"][-1]["q_over_kf"] <= 4
    assert {"chi", "local_field_factor", "convergence"} <= reported_plots
