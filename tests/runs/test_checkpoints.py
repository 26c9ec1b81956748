import errno
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch

import codesign
from codesign.cli.main import main
from codesign.runs.checkpoint import read_run
from codesign.spde import GinzburgLandau, Heat
from tests.helpers import assert_same_weights, brief, equation, small

CONSTANT = ("--model.optimizer.cosine_decay", "false", "--model.optimizer.widening", 0)
MARKING_MODULE = """
from pathlib import Path
from codesign.spde import Heat
Path("imported").touch()
class Rod(Heat): ...
"""


@pytest.mark.parametrize(
    "flags",
    [(), ("--trainer.precision", "64"), ("--model.optimizer.algorithm", "Adam", "--model.actuators.search", "false")],
)
@pytest.mark.parametrize("stop", [43, 50])
def test_resuming_is_bit_for_bit_and_flags_win(fit, flags, stop):
    unbroken, broken = (fit(*CONSTANT, *flags, "--seed_everything", 5, steps=steps) for steps in (70, stop))
    main(["fit", "--ckpt_path", str(broken / "checkpoints/last.ckpt"), "--trainer.max_steps", "70"])
    assert_same_weights(unbroken, broken)
    assert (unbroken / "design.json").read_text() == (broken / "design.json").read_text()


class LooselyTyped(Heat):
    def __init__(self, phase: complex = 1, rate: float = None, sizes: list[float] = (1, 2)):  # noqa: RUF013
        super().__init__()


@pytest.mark.parametrize(
    "system", [equation("GinzburgLandau"), GinzburgLandau(velocity=2, saturation=0.5), {"class_path": LooselyTyped}]
)
def test_arguments_of_another_type_than_their_hints_resume(system):
    run = codesign.fit(brief(1, small(problem={"equation": system})))
    codesign.fit({"ckpt_path": run, "trainer": {"max_steps": 2}}, trust=True)
    assert read_run(run).checkpoint["global_step"] == 2


def test_a_run_carries_its_profile_files(fit, tmp_path):
    (tmp_path / "start.csv").write_text("x;u\n0;0,5\n1;-0,25\n")
    run = fit(model=small(problem={"equation": equation("Heat", initial="start.csv")}))
    (tmp_path / "start.csv").unlink()
    main(["fit", "--config", str(run / "config.yaml"), "--trainer.default_root_dir", "again"])
    assert_same_weights(run, "again/lightning_logs/version_0")
    main(["fit", "--ckpt_path", str(run), "--trainer.max_steps", "21"])
    assert read_run(run).checkpoint["global_step"] == 21


def test_a_copied_checkpoint_resumes_in_a_new_folder(trained, tmp_path):
    shutil.copy(trained / "checkpoints/last.ckpt", "copy.ckpt")
    main(["fit", "--ckpt_path", "copy.ckpt"])
    assert_same_weights(trained, tmp_path / "lightning_logs/version_0")
    assert (tmp_path / "lightning_logs/version_0/design.json").exists()


@pytest.mark.parametrize(
    ("key", "value"),
    [("model.problem.rho", 3), ("model.actuators.count", 3), ("seed_everything", 9), ("trainer.precision", 64)],
)
def test_flags_that_contradict_the_checkpoint_are_refused_by_name(trained, refused, key, value):
    assert refused("fit", "--ckpt_path", trained, f"--{key}", value).startswith(f"error: {key}: ")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_failing_disk_leaves_the_last_checkpoint_intact(config, refused, monkeypatch, code):
    calls = iter(range(10))

    def failing(descriptor):
        if next(calls) == 3:  # after config.yaml and the checkpoints of updates 0 and 10
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", failing)
    assert os.strerror(code) in refused("fit", "--config", config(steps=50), "--checkpoint_every", 10, code=1)
    assert read_run("lightning_logs/version_0").checkpoint["global_step"] == 10
    assert os.listdir("lightning_logs/version_0/checkpoints") == ["last.ckpt"]


def edited(trained, change):
    checkpoint = read_run(trained).checkpoint
    change(checkpoint)
    torch.save(checkpoint, "edited.ckpt")
    return "edited.ckpt"


@pytest.mark.parametrize(
    "change",
    [
        lambda config: config["model"]["problem"]["equation"].update(class_path="marking.Rod"),
        lambda config: config["model"]["optimizer"].update(algorithm="marking.Rod"),
        lambda config: config["trainer"].update(callbacks=[{"class_path": "marking.Rod"}]),
        lambda config: config["trainer"].update(callbacks="marking.Rod"),
        lambda config: config["trainer"].update(strategy="marking.Rod"),
        lambda config: config["trainer"].update({"callbacks+": "marking.Rod"}),
    ],
)
def test_a_checkpoint_imports_nothing_by_itself(trained, refused, change):
    Path("marking.py").write_text(MARKING_MODULE)
    path = edited(trained, lambda checkpoint: change(checkpoint["codesign"]["config"]))
    assert "error: " in refused("fit", "--ckpt_path", path)
    assert codesign.load(path).positions.shape == (2, 1)
    assert not Path("imported").exists()


def test_trust_lets_it_import(trained, refused, monkeypatch):
    Path("marking.py").write_text(MARKING_MODULE)
    monkeypatch.delitem(sys.modules, "marking", raising=False)
    path = edited(
        trained, lambda c: c["codesign"]["config"]["model"]["problem"]["equation"].update(class_path="marking.Rod")
    )
    assert "'marking.Rod'" in refused("evaluate", path)
    assert "add --trust" in refused("report", path)
    assert not Path("imported").exists()
    main(["evaluate", path, "--trust", "--no-search"])
    assert Path("imported").exists()


class Toucher:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_pickled_code_does_not_run(trained, refused):
    shutil.move(edited(trained, lambda checkpoint: checkpoint.update(extra=Toucher())), "http.ckpt")
    assert "holds more than weights" in refused("fit", "--ckpt_path", "http.ckpt")
    assert not Path("unpickled").exists()


def test_bad_files_get_one_line(trained, refused):
    whole = (trained / "checkpoints/last.ckpt").read_bytes()
    Path("cut.ckpt").write_bytes(whole[: len(whole) // 2])
    Path("empty.ckpt").touch()
    torch.save({"state_dict": {}}, "foreign.ckpt")
    newer = edited(trained, lambda checkpoint: checkpoint["codesign"].update(format_version=99))
    expected = {
        "cut.ckpt": "damaged, cut short",
        "empty.ckpt": "damaged, cut short",
        "foreign.ckpt": "not written by spde-codesign",
        newer: "has format 99, newer than",
        "absent": "there is no checkpoint",
    }
    for path, words in expected.items():
        for arguments in (["evaluate"], ["fit", "--ckpt_path"]):
            (line,) = refused(*arguments, path).splitlines()
            assert words in line


def test_a_weights_only_checkpoint_is_measured_but_not_resumed(fit, refused):
    saver = equation("ModelCheckpoint", save_weights_only=True, every_n_train_steps=10, filename="light")
    light = fit("--trainer.callbacks", json.dumps([saver])) / "checkpoints/light.ckpt"
    assert "holds weights only" in refused("fit", "--ckpt_path", light)
    assert not Path("lightning_logs").exists()
    assert codesign.evaluate(light, search=False)["updates"] == 20
    main(["validate", "--ckpt_path", str(light)])


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
@pytest.mark.parametrize(
    "hardware",
    [
        {"accelerator": "cuda"},
        {"accelerator": "gpu", "devices": 4, "num_nodes": 2, "strategy": "ddp"},
        {"devices": [1]},
    ],
)
def test_a_checkpoint_from_gpus_goes_on_on_a_cpu(trained, capsys, hardware):
    def move_to_gpus(checkpoint):
        checkpoint["codesign"]["config"]["trainer"].update(hardware, logger=False)
        checkpoint["codesign"]["noise_source"] = "PyTorch on cuda"

    path = edited(trained, move_to_gpus)
    for stage in ("validate", "test"):
        main([stage, "--ckpt_path", path])
        assert f"{stage.replace('validate', 'validation')}/objective" in capsys.readouterr().out
    main(["fit", "--ckpt_path", path, "--trainer.max_steps", "302"])
    assert "drew its noise with PyTorch on cuda" in capsys.readouterr().err
    assert read_run("lightning_logs/version_0").updates == 302


@pytest.mark.parametrize(
    "trainer",
    [
        {"callbacks": [equation("ModelCheckpoint", dirpath="elsewhere")]},
        {"callbacks": [{"class_path": "ModelCheckpoint", "dict_kwargs": {"dirpath": "elsewhere"}}]},
        {"callbacks": [equation("ModelCheckpoint", filename="../../../elsewhere/a")]},
        {"logger": ["TensorBoardLogger", equation("CSVLogger", save_dir="elsewhere")]},
    ],
)
def test_a_checkpoint_needs_trust_to_write_to_a_path_of_its_own(trained, refused, trainer):
    path = edited(trained, lambda checkpoint: checkpoint["codesign"]["config"]["trainer"].update(trainer))
    assert "add --trust" in refused("fit", "--ckpt_path", path)
    assert os.listdir() == [path]


def test_a_checkpoint_does_not_choose_the_run_folder_through_its_logger(trained):
    logger = equation("CSVLogger", save_dir="elsewhere", name="", version="")
    path = edited(trained, lambda checkpoint: checkpoint["codesign"]["config"]["trainer"].update(logger=logger))
    assert codesign.fit({"ckpt_path": path}) == Path("lightning_logs/version_0").absolute()
    assert not Path("elsewhere").exists()


def test_a_checkpoint_cannot_make_model_checkpoint_delete_a_file(fit, tmp_path):
    run = fit("--trainer.callbacks", json.dumps([equation("ModelCheckpoint", every_n_train_steps=10)]))
    (tmp_path / "precious").touch()
    checkpoint = read_run(run).checkpoint
    (state,) = (state for key, state in checkpoint["callbacks"].items() if key.startswith("ModelCheckpoint"))
    state["best_model_path"] = f"{state['dirpath']}/../../../../precious"
    torch.save(checkpoint, run / "checkpoints/last.ckpt")
    codesign.fit({"ckpt_path": run, "trainer.max_steps": 30})
    assert (tmp_path / "precious").exists()
