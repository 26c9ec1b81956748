"""The package as a whole: its layers, its wheel, its tutorial and its reproduction script."""

import ast
import csv
import graphlib
import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

import codesign
from codesign.cli.flags import read_request
from codesign.config.files import shipped_names
from codesign.workflows.job import prepare
from tests.helpers import ROOT, Learning

PACKAGE = ROOT / "codesign"


def documented_layers():
    """The layers from top to bottom, as the table of docs/architecture.md lists them."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    return re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)


def imported_modules(layer):
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_part_of_the_package_has_its_place_in_the_order():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__", "__main__"} == set(documented_layers())


@pytest.mark.parametrize("layer", documented_layers())
def test_imports_run_downward(layer):
    layers = documented_layers()
    allowed = {*layers[layers.index(layer) :], "__version__"}
    modules = [name.split(".") for name in imported_modules(layer)]
    assert modules
    assert {name[1] for name in modules if name[0] == "codesign"} <= allowed
    if layer not in ("cli", "workflows", "training"):
        assert "pytorch_lightning" not in {name[0] for name in modules}


def imports_at_run_time(node):
    """Yield the names that this code imports, in functions too, but not under `if TYPE_CHECKING`."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) in ("TYPE_CHECKING", "typing.TYPE_CHECKING")
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        yield from imports_at_run_time(child)


def import_circle(sources):
    """Return a circle of imports among {module: its source}, or None if there is none."""

    def module_of(name):
        return name if name in sources else name.rpartition(".")[0]

    graph = {
        module: {module_of(name) for name in imports_at_run_time(ast.parse(source))} & set(sources)
        for module, source in sources.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_the_package_has_no_import_circle():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
    }
    assert import_circle(sources) is None


@pytest.mark.parametrize(
    ("source", "is_circle"),
    [
        ("import p.a", True),
        ("from p import a", True),
        ("def late():\n    from p.a import name", True),
        ("if TYPE_CHECKING:\n    from p.a import name", False),
    ],
)
def test_an_import_circle_is_found_unless_it_is_only_for_types(source, is_circle):
    assert bool(import_circle({"p": "", "p.a": "from p.b import name", "p.b": source})) == is_circle


RELEASED = {
    "codesign": "Equation Plant load make_env",
    "codesign.spde": "Beam Burgers Domain Heat KuramotoSivashinsky Nagumo Operator ReactionAdvectionDiffusion",
    "codesign.spde.grid": "Grid",
    "codesign.training": "CoDesign RolloutData",
    "codesign.training.callbacks": "DomainPenalty GradientAccumulation GridRounding",
    "codesign.control.problem": "Problem",
    "codesign.control.cost": "Cost Target",
    "codesign.control.actuators": "Actuators",
    "codesign.control.policy": "Policy",
    "codesign.control.observer": "Sensors",
    "codesign.control.losses": "Loss",
    "codesign.control.optimization": "Optimization",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_keep_importing(module):
    for name in RELEASED[module].split():
        assert getattr(importlib.import_module(module), name).__name__ == name


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall()
        assert {"codesign/backends/native/instructions.h", "codesign/configs/paper/heat.yaml"} <= set(wheel.namelist())
    script = "from codesign.config import files; files.read_config('paper/heat'); print(files.SHIPPED)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(
        tmp_path / "codesign/configs"
    )


def run_script(script):
    """Runs shell commands with this Python's programs first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        ["bash", "-e", "-c", script], env=os.environ | {"PATH": path}, stdout=subprocess.PIPE, text=True
    )


def run_page(name, appended=None):
    """Saves the files that a page of the docs shows, with any added text, and returns what its commands print."""
    page = (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
    for file, content in re.findall(r"as `(\S+)`:\n\n```\w*\n(.*?)```", page, re.DOTALL):
        Path(file).write_text(content + (appended or {}).get(file, ""), encoding="utf-8")
    result = run_script("".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)))
    assert result.returncode == 0, result.stdout
    return result.stdout


@pytest.mark.slow
def test_the_data_sheet_of_the_bake_plate_ends_as_c_that_heats():
    briefly = "  optimizer: {race: 0}\ntrainer: {max_steps: 1}\ndata: {test_rollouts: 64}\n"
    watts = re.findall(r"^ring \d: (\d+) W", run_page("bake-plate", {"plate.yaml": briefly}), re.MULTILINE)
    assert sum(map(int, watts)) > 150  # which the plate loses to the air at 100 °C
    shipped = (ROOT / "configs/bake_plate.yaml").read_text("utf-8").replace("recipes/bake.csv", "recipe.csv")
    assert yaml.safe_load(Path("plate.yaml").read_text("utf-8").removesuffix(briefly)) == yaml.safe_load(shipped)


@pytest.mark.slow
def test_the_tutorial():
    pytest.importorskip("onnxruntime")
    output = run_page("tutorial")
    assert len(Path("pest.py").read_text().splitlines()) < 30
    design = json.loads(Path("controller/design.json").read_text())
    assert design["objective"] < design["uncontrolled_objective"] / 2
    assert any(0.6 < station <= 1 for (station,) in design["sensor_positions"])
    assert all(-20 <= command < 0 for command in json.loads(output.rpartition("commands ")[2]))


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_the_researchers_page_ends_with_a_table_over_seeds():
    run_page("research")
    design = json.loads(Path("lightning_logs/version_0/design.json").read_text())
    assert design["objective"] < design["uncontrolled_objective"] / 2
    assert design["backend"]["name"] == "native"
    with Path("sweep/sweep.csv").open(encoding="utf-8-sig") as table:
        rows = list(csv.DictReader(table))
    assert [row["seeds"] for row in rows] == ["3"] * 6
    assert all(0 < float(row["objective_std"]) < 0.1 * float(row["objective_mean"]) for row in rows)


@pytest.mark.parametrize(("given", "spins"), [({}, "20000"), ({"OMP_WAIT_POLICY": "active"}, "None")])
def test_idle_threads_soon_sleep_unless_the_user_has_chosen(given, spins):
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name} | given
    script = "import codesign, os, sys; print(os.environ.get('GOMP_SPINCOUNT'), 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == [
        spins,
        "False",
    ]


def test_every_key_is_documented():
    config = prepare(read_request(["--config", "heat"]), "fit").config
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    keys = [key for section in (*config["model"].values(), config["data"]) for key in section]
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]", page)] == []


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_the_reproduction_script_runs_and_resumes(tmp_path):
    script = [sys.executable, ROOT / "scripts/reproduce.py", "--smoke", "--jobs", "1", "--only", "heat", "paper/nagumo"]
    first = subprocess.run(script, capture_output=True, text=True, check=True)
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("last.ckpt")}
    again = subprocess.run(script, capture_output=True, text=True, check=True)
    assert len(stamps) == 2
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    assert first.stdout == again.stdout
    assert "| paper/nagumo |" in first.stdout


DOCUMENTED = [
    pytest.param(block, id=f"{page}-{number}")
    for page in ("own-problem", "engineering", "sensors")
    for number, block in enumerate(
        re.findall(r"```yaml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), re.DOTALL)
    )
]


@pytest.mark.needs("optimizer", "network")
@pytest.mark.parametrize("text", DOCUMENTED)
def test_the_documented_problems_train(text):
    is_wide = "origin: -15" in text  # there a drawn actuator is too far from the flow to learn much
    Path("documented.yaml").write_text(text)
    learning = Learning()
    from_scratch = {
        "model.policy.linear_start": False,
        "model.actuators.search": is_wide,
        "model.sensors.search": False,
    }
    from_scratch["model.optimizer"] = {"warmup": 5, "widening": 0.0, "race": 0.0}
    trainer = {"max_steps": 30, "logger": False, "callbacks": [learning]}
    codesign.fit("documented.yaml", from_scratch, {"trainer": trainer, "data": {"rollouts": 16, "test_rollouts": 8}})
    assert learning.share_left < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("text", DOCUMENTED)
def test_the_documented_problems_beat_no_control_as_written(text):
    Path("documented.yaml").write_text(text)
    run = codesign.fit("documented.yaml", {"trainer": {"max_steps": 15, "logger": False}, "data.test_rollouts": 64})
    design = json.loads((run / "design.json").read_text())
    assert design["objective"] < 0.9 * design["uncontrolled_objective"]


@pytest.mark.slow
def test_the_mesh_page_goes_from_a_gmsh_file_to_a_design():
    pytest.importorskip("onnxruntime")
    if not os.environ.get("CI") and run_script("gmsh --version").returncode:
        pytest.skip("gmsh does not start here; .ci/run installs what it needs")
    run_page("meshes")
    design = json.loads(Path("design/design.json").read_text())
    assert design["objective"] < design["uncontrolled_objective"] / 2
    assert design["sensor_positions"][0][1] == pytest.approx(0.06)
    assert Path("design/fields.vtu").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_the_rig_page_ends_with_a_c_loop_that_holds_its_set_points(capsys, monkeypatch):
    pytest.importorskip("pde")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling the page's rig would take longer than simulating it
    shutil.copytree(ROOT / "examples/rig", "examples/rig")
    with Path("examples/rig/heated_bar.yaml").open("a") as config:
        config.write("trainer: {max_steps: 10}\ndata: {test_rollouts: 64}\n")
    table = re.findall(r"^ *([\d.]+) °C +([\d.]+) °C", run_page("rig"), re.MULTILINE)
    assert [float(reached) - float(level) for level, reached in table if level != "500.0"] == pytest.approx(
        [0, 0, 0], abs=0.3
    )
    (script,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/rig.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(script, {})
    assert "stable: True; steady gain 1.000" in capsys.readouterr().out


def test_the_gallery_shows_every_shipped_config():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"fit --config ([\w/]+)", page)) == shipped_names()
    assert sum((ROOT / "docs" / path).exists() for path in re.findall(r'src="(.*?)"', page)) == len(shipped_names())
