"""Starts that the survey cannot rank are raced."""

import signal

import numpy as np
import pytest
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping

import codesign
from codesign.analysis.survey import starts
from codesign.runs.checkpoint import read_run
from codesign.training import module, race
from tests.helpers import Signal, assert_same_weights, brief, equation, make_loop, small

GOOD, POOR, WORSE = [[0.25], [0.75]], [[0.4375], [0.5625]], [[0.0625], [0.9375]]
MODEL = small(optimizer={"position_lr": 1e-6, "warmup": 2})


@pytest.fixture
def entered(monkeypatch):
    """Takes the layouts that are to stand in for the survey's."""
    monkeypatch.setattr(race, "SHORTEST_HEAT", 5)

    def enter(*layouts):
        def given(loop, seed):
            for layout in layouts:
                loop.design.place(np.array(layout))
                yield "rival"

        monkeypatch.setattr(module, "starts", given)

    return enter


@pytest.mark.parametrize("layouts", [(GOOD, POOR, WORSE), (POOR, GOOD, WORSE), (WORSE, POOR, GOOD)])
def test_the_best_start_goes_on_whatever_its_turn(entered, layouts):
    entered(*layouts)
    run = read_run(codesign.fit(brief(100, MODEL)))
    assert run.controller.positions.tolist() == GOOD
    assert run.checkpoint["callbacks"]["GridRounding"]["updates"][:3].tolist() == [0, 20, 40]
    assert run.checkpoint["codesign"]["race"]["began"] == 60


@pytest.mark.parametrize("update", [14, 19, 27])
def test_a_race_resumes_exactly(entered, update):
    entered(POOR, GOOD)
    unbroken = codesign.fit(brief(50))
    with pytest.raises(codesign.RunError):
        codesign.fit(brief(50, callbacks=[Signal(signal.SIGTERM, update)]))
    assert_same_weights(unbroken, codesign.fit({"ckpt_path": unbroken.with_name("version_1")}))


class Cut(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == 23


def test_a_run_that_is_cut_short_keeps_the_best_so_far(entered):
    entered(GOOD, POOR, WORSE)
    run = read_run(codesign.fit(brief(100, MODEL, callbacks=[Cut()])))
    assert (run.updates, run.controller.positions.tolist()) == (23, GOOD)


@pytest.mark.parametrize(("updates", "callbacks"), [(20, []), (50, [EarlyStopping("validation/objective")])])
def test_there_is_none_in_a_short_run_or_one_that_may_stop_early(entered, updates, callbacks):
    entered(POOR, GOOD)
    assert codesign.load(codesign.fit(brief(updates, MODEL, callbacks=callbacks))).positions.tolist() == POOR


def test_only_misleading_models_give_rivals_and_those_have_no_linear_feedback(monkeypatch):
    loop = make_loop(small(problem={"equation": equation("ReactionAdvectionDiffusion", reaction="-u^3")}))
    assert list(starts(loop, 0)) == ["searched"]
    monkeypatch.setattr("codesign.analysis.survey.MISLEADING", 0.1)
    loop = make_loop(small(problem={"equation": equation("ReactionAdvectionDiffusion", reaction="-u^3")}))
    found = [(start, bool(loop.design.linear.matrices.any())) for start in starts(loop, 0)]
    assert found[:2] == [("searched", True), ("rival", False)]
