"""The race within a fit: its update is the run's own, its ranks share it, and a signal loses none of its trials."""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer

import codesign
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.initialization import proposal
from codesign.initialization.selection import choose_start
from codesign.runs.checkpoint import read_run
from codesign.training import start
from codesign.training.callbacks import DomainPenalty, GradientAccumulation, GridRounding
from tests.helpers import ROOT, assert_same_weights, brief, equation, free_port, make_loop, small
from tests.training.test_lightning import column

RUN = Path("lightning_logs/version_0")
RACED = small(problem={"equation": equation("Burgers")}, policy={"linear_start": False}, optimizer={"race": 5})
UPDATES = 24
"""With RACED, the first round is five updates long."""


def is_trial(module):
    return module.course.stream.name == "RACE"


def start_of(run):
    return json.loads((run / "design.json").read_text())["start"]


class Won(Callback):
    """Keeps the design as the race left it."""

    def on_train_start(self, trainer, module):
        self.state = module.design.snapshot()


def raced(*callbacks, model=None, **trainer):
    won = Won()
    run = codesign.fit(brief(UPDATES, RACED, callbacks=[won, *callbacks], **trainer), {"model": model or {}})
    return run, won.state


class CountingPenalty(DomainPenalty):
    coefficients: ClassVar = Counter()

    def __init__(self, coefficient, log):
        super().__init__(coefficient)
        self.steps, self.log = [], log

    def on_before_optimizer_step(self, trainer, module, optimizer):
        super().on_before_optimizer_step(trainer, module, optimizer)
        assert self.steps == list(range(trainer.global_step))
        self.steps.append(trainer.global_step)
        self.coefficients[self.coefficient] += 1
        trainer.logger.log_metrics({"violations": self.violations}, trainer.global_step)


def test_each_trial_runs_its_own_copy_of_a_users_callback():
    CountingPenalty.coefficients.clear()
    with Path("log.txt").open("w") as uncopiable:
        run, _ = raced(penalty := CountingPenalty(7.0, uncopiable), logger="CSVLogger")
    assert start_of(run)["race_updates"] > 40
    assert CountingPenalty.coefficients == {7.0: start_of(run)["race_updates"] + UPDATES}
    assert len(penalty.steps) == len(column(run, "violations")) == UPDATES


@pytest.mark.parametrize(("affordable", "races"), [(12, True), (8, False)])
def test_a_large_problem_gets_a_shorter_race_or_none(affordable, races, monkeypatch):
    problem = make_loop(RACED).task.problem
    one_update = brief(UPDATES, RACED)["data"]["rollouts"] * problem.steps * problem.unknowns
    monkeypatch.setattr("codesign.rollouts.workload.MOST_RACE_WORK", affordable * one_update)
    monkeypatch.setattr("codesign.rollouts.workload.FEWEST_RACE_UPDATES", 10)
    start = start_of(raced()[0])
    assert start["candidates"] > 1
    assert (start["race_updates"] > 0) == races and start["race_updates"] <= RACED["optimizer"]["race"] * affordable


class NotedRounding(GridRounding):
    hops = 0

    def on_train_end(self, trainer, module):
        type(self).hops += (len(self.layouts) - 1) * is_trial(module)


@pytest.mark.parametrize("enabled", [pytest.param(True, marks=pytest.mark.needs("optimizer")), False])
def test_without_accumulation_small_steps_are_lost_in_the_race_too(enabled):
    NotedRounding.hops = 0
    raced(NotedRounding(), GradientAccumulation(enabled), model={"optimizer": {"position_lr": 0.02}})
    assert bool(NotedRounding.hops) == enabled


@pytest.mark.needs("optimizer")
def test_the_race_clips_gradients_as_the_trainer_does():
    plain = {"optimizer": {"algorithm": "SGD", "policy_lr": 0.02}}
    free, clipped = (raced(model=plain, gradient_clip_val=limit)[1] for limit in (None, 1e-9))
    assert clipped["network.matrices.2"].abs().max() < 1e-8 < 1e-5 < free["network.matrices.2"].abs().max()


class Contrary(codesign.CoDesign):
    def training_step(self, terms):
        return -super().training_step(terms)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "learns"), [pytest.param(codesign.CoDesign, True, marks=pytest.mark.needs("optimizer")), (Contrary, False)]
)
def test_the_race_runs_the_training_step_of_a_subclass(kind, learns):
    """A trial that ascends the cost is always undone, which leaves the last layer at zero."""
    won = Won()
    trainer = Trainer(max_steps=UPDATES, callbacks=[won], logger=False, enable_checkpointing=False)
    trainer.fit(kind(**vars(build(ModelSettings, RACED))), codesign.RolloutData(16, validation_rollouts=2))
    assert won.state["network.matrices.2"].any() == learns


class Meddler(DomainPenalty):
    """Notes each finished trial in a file. It can slow them down, and send a signal or fail in the middle of one."""

    def __init__(self, number: int = 0, trial: int = -1, seconds: float = 0.0):
        super().__init__()
        self.number, self.trial, self.seconds = number, trial, seconds

    @staticmethod
    def notes(rank=None):
        return Path(f"trials_{rank or os.environ.get('LOCAL_RANK', 0)}")

    @classmethod
    def finished(cls, rank=None):
        return len(cls.notes(rank).read_text()) if cls.notes(rank).exists() else 0

    def on_after_backward(self, trainer, module):
        if is_trial(module) and trainer.global_step == 2:
            time.sleep(self.seconds * (self.finished() == 0))
            if self.finished() == self.trial:
                if not self.number:
                    raise KeyError("the callback's own fault")
                os.kill(os.getpid(), self.number)

    def on_train_end(self, trainer, module):
        with self.notes().open("a") as file:
            file.write("." * is_trial(module))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A whole run, and how many trials it made."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("unbroken"))
        return raced(Meddler())[0], Meddler.finished()


def test_signals_in_the_race_lose_no_finished_trial(unbroken):
    run, trials = unbroken
    with pytest.raises(codesign.RunError, match=r"SIGTERM while choosing the start\. Resume with"):
        raced(Meddler(signal.SIGTERM, trial=1))
    assert (read_run(RUN).updates, Meddler.finished()) == (0, 1)
    with pytest.raises(KeyboardInterrupt, match="while choosing the start"):
        codesign.fit({"ckpt_path": RUN, "trainer.callbacks": [Meddler(signal.SIGINT, trial=trials - 1)]})
    assert codesign.load(RUN).positions.shape == (2, 1)
    codesign.fit({"ckpt_path": RUN, "trainer.callbacks": [Meddler()]})
    assert Meddler.finished() == trials
    assert start_of(RUN) == start_of(run)
    assert_same_weights(RUN, run)


def test_a_signal_in_the_search_stops_it_at_once_and_leaves_no_trace(unbroken, monkeypatch):
    def scribble(experiments, *_):
        experiments.loop.design.network.output_scale.fill_(1e3)
        experiments.loop.design.place(experiments.loop.design.layout[::-1] / 2)
        os.kill(os.getpid(), signal.SIGTERM)
        pytest.fail("the search went on")

    with monkeypatch.context() as patch, pytest.raises(codesign.RunError, match="while choosing the start"):
        patch.setattr(proposal.Experiments, "adopt", scribble)
        raced()
    assert_same_weights(codesign.fit({"ckpt_path": RUN}), unbroken[0])


def test_a_long_race_is_saved_as_it_goes(unbroken, monkeypatch):
    run, trials = unbroken
    monkeypatch.setattr(start, "SECONDS_BETWEEN_SAVES", 0.0)
    with pytest.raises(KeyError):
        raced(Meddler(trial=trials - 1))
    codesign.fit({"ckpt_path": RUN, "trainer.callbacks": [Meddler()]})
    assert trials <= Meddler.finished() < trials + 4  # only the last round is repeated
    assert_same_weights(RUN, run)


class Scattered(codesign.Plant):
    """Its first states are wider than the last time, as a stand-in for another process's random numbers."""

    resets = 0

    def reset(self, batch):
        Scattered.resets += 1
        return np.full((batch, 1, 17), 0.01 * Scattered.resets)

    def step(self, state, forcing, t):
        return state + 0.02 * (forcing[:, None] - state**3)


def test_a_plant_is_scored_on_the_first_states_that_were_kept():
    """Scores that are lost are made again by another process, and must be those of the first."""
    model, kept = small(problem={"equation": Scattered()}, policy={"linear_start": False}), {}

    def run(jobs):
        kept.update({name: job() for name, job in jobs.items() if name not in kept})
        return [kept[name] for name in jobs]

    def score():
        choose_start(make_loop(model), 0, build(ModelSettings, model), None, 0, run)
        return kept.pop("candidate 0")

    assert score() == score()


RANK = """
import datetime, json, sys
from pytorch_lightning.strategies import DDPStrategy
import codesign
from tests.training.test_trials import *

config, meddling = map(json.loads, sys.argv[1:])
strategy = DDPStrategy(timeout=datetime.timedelta(seconds=TIMEOUT))
callbacks = [Meddler(**meddling[int(os.environ["LOCAL_RANK"])]), won := Won()]
while not all(Path(f"ready_{rank}").exists() for rank in (0, 1)):
    Path(f"ready_{os.environ['LOCAL_RANK']}").touch()
    time.sleep(0.01)
try:
    codesign.fit(config, {"trainer": {"strategy": strategy, "devices": 2, "callbacks": callbacks}})
    torch.save(won.state, f"won_{os.environ['LOCAL_RANK']}.pt")
except (codesign.RunError, KeyError) as error:
    print(error)
"""
TIMEOUT = 8


def on_two_ranks(config, *meddling):
    """Run a fit in two processes whose collectives soon time out, and return what each prints of an error."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2", "PYTHONPATH": str(ROOT)}
    shared |= {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    for path in Path().glob("ready_*"):
        path.unlink()
    arguments = [sys.executable, "-c", RANK, json.dumps(config), json.dumps(meddling)]
    ranks = [
        subprocess.Popen(arguments, env=os.environ | shared | {"LOCAL_RANK": rank}, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        said = [rank.communicate(timeout=200)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    return said


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_two_ranks_share_the_race_outlast_the_timeout_and_stop_together():
    _, alone = raced(Meddler(), default_root_dir="alone")
    trials = Meddler.finished()
    Meddler.notes().unlink()

    said = on_two_ranks(brief(UPDATES, RACED), {"seconds": 1.5 * TIMEOUT}, {"number": int(signal.SIGTERM), "trial": 2})
    assert all("SIGTERM while choosing the start" in each for each in said)
    assert on_two_ranks({"ckpt_path": str(RUN)}, {}, {}) == ["", ""]
    shares = [Meddler.finished(rank) for rank in "01"]
    assert trials <= sum(shares) <= trials + 1  # the signal may reach the other rank as it scores a finished trial
    assert min(shares) > trials / 3
    for rank in "01":
        torch.testing.assert_close(torch.load(f"won_{rank}.pt"), alone, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_an_error_in_one_ranks_trial_ends_all_ranks():
    first, second = on_two_ranks(brief(UPDATES, RACED), {}, {"trial": 0})
    assert "the callback's own fault" in second
    assert "rank 1 failed with KeyError" in first
