"""Lightning's conventions: a plain Trainer, epochs, and users' own callbacks and loggers."""

import csv
import json
import os
import signal
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, Trainer, seed_everything
from pytorch_lightning.callbacks import ModelCheckpoint

import codesign
from codesign import CoDesign, RolloutData
from codesign.cli.main import main
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.runs.checkpoint import read_run
from codesign.spde import Heat
from tests.helpers import Signal, assert_same_weights, brief, equation, small

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Validations(Callback):
    def __init__(self):
        self.updates = []

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.updates.append(trainer.global_step)


class OwnRod(Heat):
    pass


def plain_fit(model=None, ckpt_path=None, **settings):
    seed_everything(0)
    module = CoDesign(**vars(build(ModelSettings, model or small())))
    trainer = Trainer(enable_progress_bar=False, **settings)
    trainer.fit(module, RolloutData(rollouts=16, validation_rollouts=8), ckpt_path=ckpt_path)
    return trainer, module


def column(run, name):
    with (run / "metrics.csv").open() as file:
        return {int(row["step"]): float(row[name]) for row in csv.DictReader(file) if row[name]}


@pytest.mark.parametrize(
    ("settings", "validated"),
    [
        ({"max_epochs": 1}, [100]),
        ({"max_steps": 7}, [7]),
        ({"max_epochs": 3, "limit_train_batches": 4}, [4, 8, 12]),
        ({"max_epochs": 1, "limit_train_batches": 0.2, "val_check_interval": 0.5}, [10, 20]),
        ({"max_steps": 120, "val_check_interval": 120}, [120]),
    ],
)
def test_a_plain_trainer_validates_and_stops(settings, validated):
    seen = Validations()
    trainer, _ = plain_fit(callbacks=[seen], logger=False, **settings)
    assert (seen.updates, trainer.global_step) == (validated, validated[-1])
    assert {"validation/objective", "validation/state_cost", "train/objective"} <= set(trainer.callback_metrics)


def test_epochs_give_the_same_run_as_updates_and_its_checkpoint_opens():
    trainer, module = plain_fit(max_epochs=3, limit_train_batches=20)
    path = trainer.checkpoint_callback.best_model_path
    assert_same_weights(path, codesign.fit(brief(60)))
    loaded = CoDesign.load_from_checkpoint(path)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)
    assert loaded.settings.actuators == module.settings.actuators
    (result,) = Trainer(logger=False).validate(loaded, RolloutData(validation_rollouts=8), verbose=False)
    assert result["validation/objective"] == pytest.approx(trainer.callback_metrics["validation/objective"].item())
    for opened in (path, "lightning_logs/version_0"):
        assert codesign.load(opened).positions.tolist() == module.design.layout.tolist()
    assert read_run(codesign.fit({"ckpt_path": path, "trainer.max_steps": 62})).updates == 62


def test_load_from_checkpoint_imports_an_equation_only_on_trust():
    run = codesign.fit(brief(2, small(problem={"equation": OwnRod()}), precision=64))
    with pytest.raises(codesign.InputError, match="trust=True"):
        CoDesign.load_from_checkpoint(run)
    trusted = CoDesign.load_from_checkpoint(run, trust=True)
    replaced = CoDesign.load_from_checkpoint(run, problem=trusted.settings.problem, map_location="cpu")
    assert isinstance(replaced.settings.problem.equation, OwnRod)
    assert replaced.design.network.output_scale.dtype == torch.float64


@pytest.mark.parametrize("saving", [{"every_n_train_steps": 5}, {}, {"save_on_train_epoch_end": False}])
def test_a_plain_trainer_resumes_from_any_hook(saving):
    limits = {"max_epochs": 3, "limit_train_batches": 10, "logger": False}
    _, unbroken = plain_fit(callbacks=[ModelCheckpoint("saved", "{step}", save_top_k=-1, **saving)], **limits)
    for path in Path("saved").iterdir():
        seen, start = Validations(), read_run(path).updates
        _, resumed = plain_fit(ckpt_path=path, callbacks=[seen], **limits)
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
        assert seen.updates == [update for update in (10, 20, 30) if update > start]


def test_max_epochs_ends_a_run_of_the_command(fit):
    assert read_run(fit("--trainer.max_epochs", 1, steps=300)).updates == 100
    config = brief(max_epochs=6, limit_train_batches=100)
    del config["trainer"]["max_steps"]
    Path("epochs.yaml").write_text(json.dumps(config))
    main(["fit", "--config", "epochs.yaml"])
    assert read_run("lightning_logs/version_0").updates == 600  # the default of 500 updates gives way


@pytest.mark.parametrize("stop", [9, 10, 14])
def test_a_stopped_run_validates_and_ends_like_an_unbroken_one(stop):
    config, seen = brief(-1, max_epochs=3, limit_train_batches=10, val_check_interval=5), Validations()
    with pytest.raises(codesign.RunError):
        codesign.fit(config, {"trainer.callbacks": [seen, Signal(signal.SIGTERM, stop - 1)]})
    run = codesign.fit({"ckpt_path": "lightning_logs/version_0", "trainer.callbacks": [seen]})
    assert seen.updates == [5, 10, 15, 20, 25, 30]
    assert_same_weights(run, codesign.fit(config))


@pytest.mark.parametrize("logger", [True, False, "CSVLogger"])
def test_model_checkpoint_writes_into_its_own_run_which_resumes_without_trust(logger):
    saver = equation("ModelCheckpoint", monitor="validation/objective", filename="best-{step}")
    keeps_improving = {"model.policy.linear_start": False}
    run = codesign.fit(brief(20, callbacks=[saver], logger=logger, val_check_interval=10), keeps_improving)
    assert codesign.fit({"ckpt_path": run, "trainer.max_steps": 30}) == run
    assert sorted(Path().rglob("*.ckpt")) == [
        Path("lightning_logs/version_0/checkpoints", name) for name in ("best-step=30.ckpt", "last.ckpt")
    ]


@pytest.mark.parametrize(
    ("loggers", "table", "trust"),
    [
        (equation("CSVLogger", save_dir="logs"), "logs/lightning_logs", False),
        (["TensorBoardLogger", "CSVLogger"], "lightning_logs", False),
        (["TensorBoardLogger", equation("CSVLogger", save_dir="logs", name="tables")], "logs/tables", True),
    ],
)
def test_a_csv_logger_goes_on_in_its_table(loggers, table, trust):
    run = codesign.fit(brief(20, logger=loggers))
    assert codesign.fit({"ckpt_path": run, "trainer.max_steps": 40}, trust=trust) == run
    assert os.listdir(table) == os.listdir(run.parent) == ["version_0"]
    assert list(column(Path(table, "version_0"), "train/objective")) == [0, 10, 20, 30]


@pytest.mark.parametrize("monitor", ["train/objective", "validation/state_cost"])
def test_early_stopping_watches_any_cost_across_a_resume(monitor):
    stopper = equation("EarlyStopping", monitor=monitor, min_delta=1e9, patience=2)
    with pytest.raises(codesign.RunError):
        codesign.fit(brief(100, callbacks=[stopper, Signal(signal.SIGTERM, 9)], val_check_interval=10))
    run = codesign.fit({"ckpt_path": "lightning_logs/version_0"})
    assert json.loads((run / "design.json").read_text())["updates"] == 30


def test_a_monitor_that_nothing_logs_is_refused():
    stopper = equation("EarlyStopping", monitor="val/objective")
    with pytest.raises(codesign.InputError, match="Did you mean 'validation/objective'"):
        codesign.fit(brief(callbacks=[stopper]))
    assert not os.listdir()
    with pytest.raises(codesign.InputError, match="`val/objective` which is not available"):
        codesign.fit(brief(callbacks=[stopper, Validations()], val_check_interval=5))


def test_the_learning_rate_monitor_shows_each_updates_own_rates():
    model = small(actuators={"search": False}, optimizer={"warmup": 4, "hold_positions": 2, "cosine_decay": False})
    run = codesign.fit(brief(3, model, callbacks=["LearningRateMonitor"], logger="CSVLogger", log_every_n_steps=1))
    codesign.fit({"ckpt_path": run, "trainer.max_steps": 5})
    assert column(run, "lr-OneSidedShampoo/pg1") == pytest.approx({0: 0.0025, 1: 0.005, 2: 0.0075, 3: 0.01, 4: 0.01})
    assert column(run, "lr-OneSidedShampoo/pg2") == pytest.approx({0: 0, 1: 0, 2: 0.0225, 3: 0.03, 4: 0.03})


def test_a_deterministic_fit_ends_like_any_other_and_leaves_the_mode_off():
    model = small(problem={"equation": equation("Burgers")})
    assert_same_weights(codesign.fit(brief(5, model, deterministic=True)), codesign.fit(brief(5, model)))
    assert not torch.are_deterministic_algorithms_enabled()


def test_forking_is_refused_once_cuda_has_started(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with pytest.raises(codesign.InputError, match="ddp_fork and ddp_notebook cannot fork"):
        codesign.fit(brief(strategy="ddp_fork", devices=2, accelerator="cpu"))
