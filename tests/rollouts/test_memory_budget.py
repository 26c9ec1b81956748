import psutil
import pytest
import torch
from pytorch_lightning import Trainer

from codesign import InputError
from codesign.config.schema import build
from codesign.control.settings import DataSettings, ModelSettings
from codesign.rollouts import memory_budget
from codesign.training.checks import check_trainer
from tests.helpers import small


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": 1000}, 1000),
        ("0::/job/step", {"job/memory.max": 2000, "job/step/memory.max": "max", "other/memory.max": 1}, 2000),
        ("0::/job/step", {"job/memory.max": 2000, "job/step/memory.max": 500}, 500),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 3000}, 3000),
        ("4:memory:/as/the/host/calls/it", {"memory/memory.limit_in_bytes": 4000}, 4000),
        ("0::/job", {"job/memory.max": "max"}, psutil.virtual_memory().total),
    ],
)
def test_the_tightest_control_group_sets_the_limit(tmp_path, monkeypatch, membership, files, expected):
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory_budget, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory_budget, "CGROUPS", tmp_path)
    assert memory_budget.available() == expected


def test_a_gpu_counts_by_what_is_free(monkeypatch):
    trainer = Trainer(logger=False)
    settings = build(ModelSettings, small())
    monkeypatch.setattr(trainer.strategy, "_root_device", torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (8e9, 80e9))
    check_trainer(trainer, settings, DataSettings(rollouts=100_000))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 80e9))
    with pytest.raises(InputError, match="1 GB is there"):
        check_trainer(trainer, settings, DataSettings(rollouts=100_000))
