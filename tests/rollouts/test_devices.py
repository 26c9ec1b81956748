import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from codesign.config.schema import build
from codesign.control.losses import Loss
from codesign.control.settings import ModelSettings
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.rollout import rollout
from tests.cases import ALL_CASES
from tests.helpers import custom, task_of, weighting_of

# A mesh needs real positions, so the stand-in device tests it.
ON_DEVICE = [case for case, model in ALL_CASES.items() if "mesh" not in model["problem"]]


class NoCpuTensors(TorchDispatchMode):
    """Fails on any CPU tensor but a scalar. Meta tensors hold no data, so a host sync fails by itself."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, result)):
            assert not (isinstance(tensor, torch.Tensor) and tensor.is_cpu and tensor.dim()), (
                f"CPU tensor in {function}"
            )
        return result


def loop_on(device, case):
    settings = build(ModelSettings, ALL_CASES[case])
    return ClosedLoop(settings.task(torch.device(device)), settings.design(0).to(device))


def update(loop, kind):
    noise = loop.sample((0,), range(8), antithetic=True)
    terms = loop.run(noise, "pathwise" if kind == "pathwise" else "score_function", width_blend=0.5).terms()
    weighting_of(terms, loop, Loss(kind)).loss(terms).backward()


@pytest.mark.parametrize("kind", ["exponentiated", "pathwise"])
@pytest.mark.parametrize("case", ON_DEVICE)
def test_an_update_stays_on_the_device_and_never_syncs(case, kind):
    loop = loop_on("meta", case)
    with NoCpuTensors():
        update(loop, kind)
    assert all(parameter.grad.is_meta for parameter in loop.design.parameters())


def test_a_stray_cpu_tensor_is_caught():
    loop = loop_on("meta", "heat")
    loop.task.simulator.offsets = torch.zeros_like(loop.task.simulator.offsets, device="cpu")
    with NoCpuTensors(), pytest.raises(AssertionError, match="CPU tensor"):
        update(loop, "exponentiated")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("case", ALL_CASES)
def test_an_update_runs_on_a_gpu(case):
    loop = loop_on("cuda", case)
    update(loop, "exponentiated")
    assert all(parameter.grad.isfinite().all() for parameter in loop.design.parameters())


def test_the_solver_keeps_full_precision_whatever_the_process_allows():
    seen = []
    system = custom(
        lambda domain: domain.laplacian, nonlinear=lambda *_: seen.append(torch.get_float32_matmul_precision())
    )
    task = task_of(system, 1.0, 17, 0.1, 0.05, torch.float32)
    seen.clear()
    torch.set_float32_matmul_precision("medium")
    try:
        rollout(task, task.noise.sample((0,), range(2)))
        assert (set(seen), torch.get_float32_matmul_precision()) == ({"highest"}, "medium")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("device", ["nonsense", "cuda:99", "meta"])
def test_a_device_that_is_not_there_is_refused(trained, refused, device):
    assert refused("evaluate", trained, "--device", device).startswith("error: device: ")
