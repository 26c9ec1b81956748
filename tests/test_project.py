"""The package as a whole: its layers, its wheel, its tutorial and its reproduction script."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from codesign.cli.configs import read_request
from codesign.cli.job import prepare
from tests.helpers import ROOT

MAY_NOT_IMPORT = {
    "spde": "codesign.(control|training|analysis|cli)|pytorch_lightning",
    "control": "codesign.(training|analysis|cli)|pytorch_lightning",
    "analysis": "codesign.(training|cli)|pytorch_lightning",
    "training": "codesign.(analysis|cli)",
}


@pytest.mark.parametrize("layer", MAY_NOT_IMPORT)
def test_imports_run_one_way(layer):
    sources = "\n".join(path.read_text(encoding="utf-8") for path in (ROOT / "codesign" / layer).rglob("*.py"))
    assert sources
    assert not re.findall(rf"(?:from|import) (?:{MAY_NOT_IMPORT[layer]}).*", sources)


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall()
        assert {"codesign/native/closed_loop.c", "codesign/configs/paper/heat.yaml"} <= set(wheel.namelist())
    script = "from codesign.cli import configs; configs.read_config('paper/heat'); print(configs.SHIPPED)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(
        tmp_path / "codesign/configs"
    )


def test_the_tutorial():
    pytest.importorskip("onnxruntime")
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    files = dict(re.findall(r"as `(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL))
    assert len(files["pest.py"].splitlines()) < 30
    for name, content in files.items():
        Path(name).write_text(content)
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    output = subprocess.check_output(["bash", "-e", "-c", script], env=os.environ | {"PATH": path}, text=True)
    design = json.loads(Path("controller/design.json").read_text())
    assert design["objective"] < design["uncontrolled_objective"] / 2
    assert all(-20 <= command < 0 for command in json.loads(output.rpartition("commands ")[2]))


def test_every_key_is_documented():
    config = prepare(read_request(["--config", "heat"]), "fit").config
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    keys = [key for section in (*config["model"].values(), config["data"]) for key in section]
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]", page)] == []


def test_the_reproduction_script_runs_and_resumes(tmp_path):
    script = [sys.executable, ROOT / "scripts/reproduce.py", "--smoke", "--jobs", "1", "--only", "heat", "paper/nagumo"]
    first = subprocess.run(script, capture_output=True, text=True, check=True)
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("last.ckpt")}
    again = subprocess.run(script, capture_output=True, text=True, check=True)
    assert len(stamps) == 2
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    assert first.stdout == again.stdout
    assert "| paper/nagumo |" in first.stdout
