"""The verbs, as scripts and notebooks call them."""

import copy
import json
import os
import re
import signal
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
from pytorch_lightning.callbacks import Callback, EarlyStopping
from pytorch_lightning.loggers import CSVLogger

import codesign
from codesign.cli.main import main
from codesign.runs.checkpoint import read_run
from codesign.spde import Heat
from tests.helpers import ROOT, Signal, assert_same_weights, brief, small


def documented_script():
    return re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL)[1]


def test_the_verbs_give_what_the_commands_give(config, capsys):
    path, overrides = config(), {"trainer": {"max_steps": 30, "logger": False}}
    untouched = copy.deepcopy(overrides)
    run = codesign.fit(path, overrides)
    assert (run, overrides, capsys.readouterr().out) == (Path("lightning_logs/version_0").absolute(), untouched, "")
    main(["fit", "--config", str(path), "--trainer.max_steps", "30", "--trainer.logger", "false"])
    assert_same_weights(run, "lightning_logs/version_1")
    capsys.readouterr()
    main(["evaluate", str(run), "--json"])
    assert codesign.evaluate(run) == json.loads(capsys.readouterr().out)


def test_a_dict_may_hold_objects_and_dotted_keys():
    class Rod(Heat):
        pass

    targets = (codesign.Target((0.15, 0.3), 1.0), codesign.Target(np.array([0.7, 0.85]), -0.5))
    problem = codesign.Problem(Rod(0.1), codesign.Cost(targets, 100.0), codesign.Grid(points=17), 0.2, 0.02)
    objects = {"model.problem": problem, "trainer.default_root_dir": Path("here")}
    run = codesign.fit(brief(), objects, {"model.problem.equation.diffusivity": 0.5})
    assert run == Path("here/lightning_logs/version_0").absolute()
    assert_same_weights(run, codesign.fit(brief()))


def test_callbacks_and_loggers_may_be_objects():
    stopper, logger = EarlyStopping("train/objective", min_delta=1e9, patience=1), CSVLogger("logs")
    run = codesign.fit(brief(100, callbacks=stopper, logger=logger, val_check_interval=10))
    assert (read_run(run).updates, run) == (20, Path(logger.log_dir))
    with pytest.raises(codesign.InputError, match="Give each run a new logger"):
        codesign.fit(brief(logger=logger))
    assert read_run(codesign.fit({"ckpt_path": run, "trainer.max_steps": 25})).updates == 25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: codesign.fit(), "config: is missing"),
        (lambda: codesign.fit(["heat"]), "must be a name, a path or a dict, not a list"),
        (lambda: codesign.fit("heat", {"trainer": {"max_step": 1}}), "Did you mean 'max_steps'"),
        (lambda: codesign.fit("heat", {"trainer": {"max_steps": "many"}}), "trainer.max_steps"),
        (lambda: codesign.evaluate("absent"), "there is no checkpoint"),
        (lambda: codesign.report([]), "Give at least one run"),
        (lambda: codesign.load("s3://bucket/run"), "is a URL"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(codesign.InputError, match=message):
        call()
    assert not os.listdir()


def test_a_failed_run_raises():
    with pytest.raises(codesign.RunError, match="keep blowing up"):
        codesign.fit(brief(100, small(optimizer={"policy_lr": 1e7})))


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGTERM, codesign.RunError), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_saves_raises_and_gives_the_handlers_back(number, raised):
    before = [signal.getsignal(stop) for stop in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(raised, match=r"after update 8\. Resume with:\s+codesign.fit"):
        codesign.fit(brief(callbacks=Signal(number, 7)))
    assert [signal.getsignal(stop) for stop in (signal.SIGINT, signal.SIGTERM)] == before
    assert_same_weights(codesign.fit({"ckpt_path": "lightning_logs/version_0"}), codesign.fit(brief()))


def test_ctrl_c_before_the_loop_does_not_exit(monkeypatch):
    monkeypatch.setattr(codesign.CoDesign, "on_fit_start", lambda _: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        codesign.fit(brief())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_it_runs_outside_the_main_thread():
    thread = threading.Thread(target=codesign.fit, args=[brief()])
    thread.start()
    thread.join()
    assert read_run("lightning_logs/version_0").updates == 20


def test_a_fit_keeps_no_earlier_trainer_or_task_alive():
    alive = []

    class Watch(Callback):
        def on_fit_start(self, trainer, module):
            alive.extend(map(weakref.ref, (trainer, module, module.loop.task)))

    for _ in range(2):  # the caller's own callback holds the latest module
        codesign.fit(brief(2, callbacks=[Watch()]))
    assert [reference() for reference in alive[:3]] == [None] * 3


AS_FOUND = """
import gc, json, logging, os, random, signal, sys, threading, warnings
import codesign, torch

def state():
    return {
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "warnings": (list(warnings.filters), warnings.showwarning, warnings.formatwarning),
        "threads": (threading.enumerate(), threading.excepthook, torch.get_num_threads()),
        "random": (random.getstate(), torch.get_rng_state().tolist(), os.environ.get("PL_GLOBAL_SEED")),
        "other": (gc.get_freeze_count(), logging.getLogger("torch.onnx").level),
    }

signal.signal(signal.SIGTERM, print)
before = state()
for _ in range(2):
    run = codesign.fit(sys.argv[1])
    codesign.evaluate(run, search=False)
    print([key for key, value in state().items() if value != before[key]])
"""


@pytest.mark.slow
def test_the_process_is_left_as_it_was_found(config):
    assert subprocess.check_output([sys.executable, "-c", AS_FOUND, config()], text=True).split() == ["[]", "[]"]
    assert_same_weights("lightning_logs/version_0", "lightning_logs/version_1")


NOTEBOOK_CELL = """
class Rod(codesign.Equation):
    def linear(self, domain):
        return domain.laplacian

own = codesign.fit("heat", {"model.problem.equation": Rod(), "trainer.max_steps": 3, "trainer.logger": False})
print("updates", codesign.evaluate(own, search=False, trust=True)["updates"])
"""


@pytest.mark.slow
def test_the_documented_script_runs_in_a_jupyter_kernel(monkeypatch, tmp_path):
    manager = pytest.importorskip("jupyter_client.manager")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    script, printed = documented_script(), []
    assert len(script.splitlines()) <= 10
    with manager.run_kernel(startup_timeout=120) as kernel:
        for cell in (script, NOTEBOOK_CELL):
            reply = kernel.execute_interactive(cell, timeout=300, output_hook=printed.append)["content"]
            assert reply["status"] == "ok", reply
    text = "".join(message["content"].get("text", "") for message in printed)
    assert float(re.search(r"([\d.]+)% over", text)[1]) < 3
    assert "updates 3" in text
    assert "Warning" not in text
    assert Path("lightning_logs/version_0/report/figures/final_profile.png").stat().st_size > 10_000
