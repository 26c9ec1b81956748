import psutil
import pytest
import torch
from pytorch_lightning import Trainer

from codesign import InputError
from codesign.config.schema import build
from codesign.control.settings import DataSettings, ModelSettings
from codesign.rollouts import memory_budget
from codesign.rollouts.network_size import size_of_own_network
from codesign.training.checks import check_trainer
from tests.helpers import small
from tests.networks import Convolutional, Linear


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


def with_network(network, **changes):
    return build(ModelSettings, small(policy={"network": network}, **changes))


class Peeking(Linear):
    def forward(self, readings, signals, memory, t):
        return super().forward(readings / max(1, t.tolist()[0]), signals, memory, t)


def test_a_network_of_your_own_counts_by_its_weights_and_by_what_a_step_keeps():
    assert size_of_own_network(with_network(Convolutional(3))) == (6 * 3 + 2 * (3 * 17 + 2), 17 + 3 * 17 + 3 * 17 + 1)
    assert size_of_own_network(with_network(Peeking(), sensors={"count": 3})) == (2 * 4, 3)
    local = {"class_path": "LocalNetwork", "init_args": {"hidden": [8], "points": 5}}
    assert size_of_own_network(with_network(local, actuators={"count": 4})) == (7 * 8 + 9, 4 * (6 + 8))


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"class_path": "GRUNetwork", "init_args": {"hidden": [10**6, 10**6]}}, "the size of model.policy.network"),
        (Convolutional(10**4), "data.chunk_size to"),
    ],
)
def test_a_network_that_cannot_fit_is_refused_without_being_allocated(network, words):
    data = DataSettings(rollouts=1000)
    memory_budget.require_fit(with_network(Convolutional()), data, 4e9)
    with pytest.raises(InputError, match=words):
        memory_budget.require_fit(with_network(network), data, 4e9)
