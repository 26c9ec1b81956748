"""The code that CONTRIBUTING.md shows works as it stands."""

import re
from pathlib import Path

from codesign.runs.checkpoint import read_run
from tests.helpers import ROOT


def test_the_documented_equation_cost_term_and_actuator_work_together():
    page = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    names = {}
    for file, content in re.findall(r"(?:as `(\S+)`:\n\n)?```\w+\n(.*?)```", page, re.DOTALL):
        if file:
            Path(file).write_text(content, encoding="utf-8")
        else:
            exec(content, names)

    loop = read_run(names["run"]).closed_loop(trust=True)
    problem = loop.task.problem
    parts = [problem.equation, *problem.cost.terms, *loop.design.actuators.dynamics]
    assert [type(part).__name__ for part in parts] == ["Fisher", "Ceiling", "Backlash"]
    assert names["result"]["objective"] < names["result"]["uncontrolled_objective"] / 2
