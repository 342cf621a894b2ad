import pytest
from support import QUICK, result


def test_the_task(command):
    sizes = ["dmc.walkers=100", "dmc.steps=100", "dmc.timestep=0.1", "vmc.walkers=100", "vmc.steps=50"]
    command("task=observables", "system=he", "jastrow=pade", "jastrow.b=0.8", "output=out", *sizes, *QUICK)
    assert result("out")["observables"]["pure"]["r"]["mean"] == pytest.approx(0.93, abs=0.15)
