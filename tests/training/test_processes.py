"""Real processes: several ranks over gloo, signals and kills.

SPDE_CODESIGN_KILLS sets how many random moments each way of stopping is tried at, with --slow.
"""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import skfem

from codesign.cli.main import main
from codesign.runs.checkpoint import read_run
from tests.helpers import ROOT, assert_same_weights, command, free_port, program, slow

RUN = Path("lightning_logs/version_0")
ANEW = program()
"""Starts no fork, so that its ranks are its children and in its group."""
KILLS = int(os.environ.get("SPDE_CODESIGN_KILLS", 0))
EXACT = ["--trainer.precision", "64", "--data.rollouts", "31", "--model.optimizer.hold_positions", "2"]
EXACT += ["--model.optimizer.position_lr", "0.05", "--trainer.val_check_interval", "10"]
LOCAL = ["--model.actuators.search", "false"]
SENSED = ["--model.sensors", "{count: 2, noise: 0.05, delay: 1}", "--model.policy.memory", "8"]
MESHED = ["--model.problem", "{mesh: {file: part.vtu}, correlation_length: 0.2, cost: {targets: [{value: x * y}]}}"]
MESHED += [*LOCAL, "--model.sensors.count", "2", "--model.sensors.search", "false"]
SHAKEN = ["--model.problem.signals", "{inlet: {noise: 1, band: [2, 9]}}"]
SHAKEN += ["--model.problem.equation.init_args.boundary", "{dirichlet: inlet}"]
COUNTING = """
import pytorch_lightning, torch

class Count(pytorch_lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        so_far = torch.distributed.group.WORLD._get_sequence_number_for_group()
        if trainer.global_step == 15:
            print("collectives:", so_far - self.before)
        self.before = so_far
"""
NOTING = """
import pytorch_lightning

class Note(pytorch_lightning.Callback):
    def on_train_start(self, trainer, _):
        self.trainer, self.file = trainer, open("notes.txt", "w")
        self.file.write("begun")
"""


def strategy(name):
    return ["--trainer.strategy", name, "--trainer.devices", "2", "--trainer.accelerator", "cpu"] if name else []


def assert_matches_one_rank(fit, *flags):
    alone = fit(*EXACT, *flags)
    has_moved = len(read_run(alone).checkpoint["callbacks"]["GridRounding"]["updates"]) > 1
    assert has_moved == (LOCAL[0] in flags)
    assert_same_weights(alone, RUN, 1e-9)
    assert os.listdir("lightning_logs") == ["version_0"]
    assert len(list(RUN.glob("events.*"))) == 1


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("ddp", LOCAL),
        slow("ddp", [*LOCAL, *SENSED, "--data.chunk_size=9"]),
        slow("ddp", [*LOCAL, *SHAKEN, "--data.chunk_size=9"]),
        slow("ddp", SENSED),
        slow(
            "ddp",
            [*SENSED, "--model.problem.cost.long_run=true", "--model.loss.gradient=pathwise", "--data.chunk_size=9"],
        ),
        slow("ddp_spawn", MESHED),
        slow("ddp_spawn", ["--model.loss.kind=pathwise", "--data.chunk_size=9", *LOCAL]),
    ],
)
def test_two_ranks_make_the_same_updates_as_one(request, config, fit, name, flags):
    if flags is not LOCAL:  # that case starts as a user's run does
        request.getfixturevalue("forking")
    if flags is MESHED:
        skfem.MeshTri().refined(3).save("part.vtu")
    Path("counting.py").write_text(COUNTING)
    result = command("fit", "--config", config(), *EXACT, *strategy(name), *flags, "--trainer.callbacks=counting.Count")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("run folder") == 1
    assert "Warning" not in result.stderr
    assert "collectives: 2" in result.stdout  # one for the gradients, and one for the terms with any rollouts' ends
    assert_matches_one_rank(fit, *flags)


@pytest.mark.slow
def test_two_nodes_under_torchrun_do_too(config, fit):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    torchrun += [f"--master-port={free_port()}"]
    job = ["-m", "codesign", "fit", "--config", config(), *EXACT, "--trainer.strategy=ddp", "--trainer.num_nodes=2"]
    nodes = [subprocess.Popen([*torchrun, f"--node-rank={rank}", *job]) for rank in (0, 1)]
    assert [node.wait(200) for node in nodes] == [0, 0]
    assert_matches_one_rank(fit)


def start_and_stop(how, delay, arguments):
    """Start the program, and stop it `delay` seconds after its next checkpoint."""
    last = RUN / "checkpoints/last.ckpt"
    before = last.stat().st_mtime_ns if last.exists() else 0
    process = subprocess.Popen([*ANEW, *arguments], stderr=subprocess.PIPE, text=True, start_new_session=True)
    while not last.exists() or last.stat().st_mtime_ns == before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    time.sleep(delay)
    family = psutil.Process(process.pid).children(recursive=True)
    if how == signal.SIGINT:  # a terminal sends it to the whole group
        os.killpg(process.pid, how)
    else:
        process.send_signal(how)
    message = process.communicate(timeout=60)[1]
    alive = family
    deadline = time.monotonic() + 20
    while alive := [child for child in alive if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]:
        assert time.monotonic() < deadline, f"left hanging: {alive}"
        time.sleep(0.1)
    if how == signal.SIGKILL:
        assert process.returncode == -how
    else:
        assert process.returncode == 128 + how, message
        assert f"after update {read_run(RUN).checkpoint['global_step']}." in message
        assert f"fit --ckpt_path {last}" in message
        assert "Traceback" not in message


ALL_WAYS = [signal.SIGTERM, signal.SIGINT, signal.SIGKILL]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ways"), [("", ALL_WAYS), ("ddp", ALL_WAYS), ("ddp_spawn", ALL_WAYS[:1])])
@pytest.mark.usefixtures("forking")
def test_a_stopped_run_resumes_to_the_weights_of_an_unbroken_one(config, name, ways):
    ways = ALL_WAYS * KILLS or ways
    start = ["fit", "--config", str(config(steps=100 + 40 * len(ways))), "--checkpoint_every", "3", *strategy(name)]
    start += LOCAL if name == "ddp" else []
    resume = ["fit", "--ckpt_path", str(RUN / "checkpoints/last.ckpt")]
    unbroken = [*start, "--trainer.default_root_dir", "unbroken"]
    assert not (command(*unbroken).returncode if name else main(unbroken))  # one rank needs no process of its own
    moments = random.Random(0)
    for number, how in enumerate(ways):
        start_and_stop(how, moments.uniform(0, 0.3), resume if number else start)
    assert 0 < read_run(RUN).checkpoint["global_step"] < 100 + 40 * len(ways)
    result = command(*resume)
    assert result.returncode == 0, result.stderr
    assert_same_weights("unbroken" / RUN, RUN)


FORKING = """
import codesign, sys
from tests.helpers import brief
codesign.fit(brief())  # starts this process's threads, which a fork does not inherit
forked = codesign.fit(brief(strategy="ddp_fork", devices=2, accelerator="cpu"))
print(codesign.evaluate(forked, search=False)["updates"], forked.name)
"""


@pytest.mark.slow
def test_ddp_fork_works_after_threads_have_started():
    environment = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONPATH": str(ROOT)}
    output = subprocess.check_output([sys.executable, "-c", FORKING], env=environment, text=True, timeout=120)
    assert output.split()[-2:] == ["20", "version_1"]


@pytest.mark.slow
def test_a_file_that_a_callback_leaves_open_is_written_out(config):
    Path("notes.py").write_text(NOTING)
    flags = ["--trainer.callbacks", "[{class_path: notes.Note}]"]
    assert command("fit", "--config", config(steps=2), *flags, env=os.environ | {"PYTHONPATH": "."}).returncode == 0
    assert Path("notes.txt").read_text() == "begun"
