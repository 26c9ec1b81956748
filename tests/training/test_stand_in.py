"""The real `fit`, `evaluate` and `report` on a stand-in for a GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration as registration

from tests.helpers import ROOT

CASES = [
    "heat",
    "burgers",
    "state-dependent gain",
    "memory, riding sensors, limits",
    "learned widths",
    "mesh",
    "matrices",
    "2d sparse indicator",
]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(registration, "_setup_privateuseone_for_python_backend"), reason="needs a newer torch")
def test_a_deterministic_device_gives_the_cpus_results_and_is_rarely_waited_for():
    environment = os.environ | {"PYTHONPATH": str(ROOT), "SPDE_CODESIGN_NATIVE": "0"}  # so both draw the same noise
    printed = subprocess.run([sys.executable, "-m", "tests.stand_in", *CASES], env=environment, capture_output=True)
    assert printed.returncode == 0, printed.stderr.decode()[-3000:]
    results = json.loads(printed.stdout)
    assert results["refusals"] == ["cumsum", "axis median"]
    assert results["fits"]["burgers"]["race updates"] > 0
    for case, fit in results["fits"].items():
        assert fit["error"] < 1e-7, case
        assert len(fit["updates"]) > 10
        for update in fit["updates"]:
            assert update["operations"] > 100, case
            assert 1 <= update["waits"] <= 3, case
            assert update["in the time loop"] == 0, case
    on_device, on_cpu = results["evaluated"]
    assert on_device == pytest.approx(on_cpu, rel=1e-9)
    assert results["operations to evaluate"] > 100
    assert Path(results["report"]).exists()
    assert results["disagreement"] < 1e-4
