import psutil
import pytest

from codesign.rollouts import memory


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
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available() == expected
