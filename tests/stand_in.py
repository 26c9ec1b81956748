"""A strict stand-in for a GPU. Its tensors hold real numbers, refuse to mix with the CPU's, and count every wait.

Under `trainer.deterministic` it refuses the operations that CUDA refuses.

Registering it cannot be undone, so it is used only in a process of its own: `python -m tests.stand_in`.
"""

import json
import sys
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from pytorch_lightning import Callback
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import codesign
from codesign.evaluation.stability.verdict import unknown
from codesign.rollouts import loop, paths
from tests.cases import ALL_CASES
from tests.helpers import ROOT, brief, weights

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
WAITING = {"_local_scalar_dense", "_linalg_eigh", "_linalg_check_errors", "_linalg_svd", "nonzero", "equal", "_unique2"}
RACED = "burgers"
counts = Counter()


def always(*_, **__):
    return True


def along_an_axis(values, *axis, **named):
    return bool(axis or named)


BACKWARD_OF = [
    *("avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d", "adaptive_max_pool2d", "_ctc_loss"),
    *("fractional_max_pool2d", "fractional_max_pool3d", "reflection_pad1d", "reflection_pad2d", "reflection_pad3d"),
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d", "upsample_trilinear3d"),
    *("grid_sampler_2d", "grid_sampler_3d", "_embedding_bag_dense"),
]
NOT_DETERMINISTIC = {
    **{f"{name}_backward": always for name in BACKWARD_OF},
    **dict.fromkeys(["max_unpool2d", "max_unpool3d", "nll_loss_forward", "nll_loss2d_forward", "put", "histc"], always),
    "median": along_an_axis,
    "nanmedian": along_an_axis,
    "cumsum": lambda values, *_, **__: values.is_floating_point() or values.is_complex(),
    "bincount": lambda values, weights=None, *_: weights is not None,
    "scatter_reduce": lambda values, axis, index, source, reduce, **_: reduce == "prod",
}
"""What CUDA refuses, and for which arguments, by the docs of `torch.use_deterministic_algorithms`."""


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        with torch.inference_mode(held.is_inference()):
            layout = (held.shape, held.stride(), held.storage_offset())
            self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return execute(function, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.clone()


def execute(function, args, kwargs):
    name, tensors = function.overloadpacket.__name__, [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
    remote = [tensor for tensor in tensors if isinstance(tensor, Remote)]
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote)]
    asked = kwargs.get("device")
    ends_remote = bool(remote) if asked is None else torch.device(asked).type == DEVICE.type
    if not (remote or ends_remote):
        return function(*args, **kwargs)
    is_refused = NOT_DETERMINISTIC.get(name.removesuffix("_"))
    if is_refused and torch.are_deterministic_algorithms_enabled() and is_refused(*args, **kwargs):
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    if (result := function.decompose(*args, **kwargs) if remote else NotImplemented) is not NotImplemented:
        return result
    if name in ("_to_copy", "copy_"):
        is_upload = bool(local) and not isinstance(args[name == "copy_"], Remote)
        is_queued = is_upload and (kwargs.get("non_blocking") or any(args[2:]))
        counts["uploads" if is_queued else "waits"] += bool(local) or not ends_remote
    elif remote and any(tensor.dim() for tensor in local):
        raise RuntimeError(f"{name} mixes devices")
    else:
        counts["waits"] += name in WAITING or (name == "index" and any(x.dtype == torch.bool for x in remote[1:]))
    counts["operations"] += not function.is_view
    held_args, held_kwargs = tree_map_only(Remote, lambda tensor: tensor.held, (args, kwargs))
    result = function(*held_args, **held_kwargs | ({} if asked is None else {"device": "cpu"}))
    if torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, args, kwargs, Remote(result))
    if function._schema.is_mutable:
        return kwargs.get("out", args[0]) if result is not None else None
    return tree_map_only(torch.Tensor, Remote, result) if ends_remote else result


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return execute(function, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """These two make their tensors beneath the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and torch.device(kwargs.get("device") or "cpu") == DEVICE:
            if isinstance(args[0], Remote):
                return args[0].to(kwargs.get("dtype"))
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


class StandIn(CPUAccelerator):
    def setup_device(self, device):
        pass


class Tally(Callback):
    """Each update's counts, from its start to the next one's."""

    def __init__(self):
        self.updates = []

    def on_train_batch_start(self, *_):
        self.updates.append(dict(counts))
        counts.clear()


@contextmanager
def standing_in():
    rollout, generator = loop.rollout, torch.Generator

    def watched(*arguments):
        before = counts["waits"] + counts["uploads"]
        recording = rollout(*arguments)
        counts["in the time loop"] += counts["waits"] + counts["uploads"] - before
        return recording

    class HostGenerator(generator):
        def __new__(cls, device="cpu"):
            return generator()

    torch.autograd.set_multithreading_enabled(False)
    with (
        mock.patch.object(loop, "rollout", watched),
        mock.patch.object(paths, "rollout", watched),
        mock.patch("torch.Generator", HostGenerator),
        Constructors(),
        Factories(),
    ):
        yield


def without_verdict():
    """The verdict takes most of a small fit here. The raced case, `evaluate` and `report` give one on the device."""
    return mock.patch("codesign.training.callbacks.summary.safety_record", lambda *_: unknown("skipped."))


def trial(case, searches):
    """Counts per update of a real fit, and how far its weights end from those of the same fit on the CPU."""
    config, tally = brief(14, ALL_CASES[case], precision=64, logger=True, enable_progress_bar=True), Tally()
    config["data"] |= {"rollouts": 8, "test_rollouts": 8}
    changes = {"model.optimizer": {"hold_positions": 1, "warmup": 2, "race": 4}}
    changes["trainer.logger"] = {"class_path": "CSVLogger"}
    changes |= {} if searches else {"model.actuators.search": False}
    on_device = {"trainer.strategy": SingleDeviceStrategy(DEVICE, StandIn()), "trainer.accelerator": "auto"}
    on_device["trainer.deterministic"] = True
    with standing_in(), nullcontext() if case == RACED else without_verdict():
        run = codesign.fit(config, changes, on_device, {"trainer.callbacks": [tally]})
    with without_verdict():
        ours, reference = weights(run), weights(codesign.fit(config, changes))
    error = max(
        (ours[name].double() - values.double()).abs().max().item()
        for name, values in reference.items()
        if values.numel()
    )
    start = json.loads((run / "design.json").read_text())["start"]
    return run, {"updates": tally.updates[3:], "error": error, "race updates": start["race_updates"]}


def refusals():
    """Name those of a few operations that the stand-in refuses in deterministic mode."""
    operations = {"cumsum": lambda x: x.cumsum(0), "median": torch.median, "axis median": lambda x: x.median(0)}
    refused = []
    with standing_in():
        torch.use_deterministic_algorithms(True)
        for name, operation in operations.items():
            try:
                operation(torch.ones(3, device=DEVICE))
            except RuntimeError:
                refused.append(name)
        torch.use_deterministic_algorithms(False)
    return refused


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, *others = sys.argv[1:]
    run, results = trial(first, searches=True)
    results = {"fits": {first: results} | {case: trial(case, case == RACED)[1] for case in others}}
    results["refusals"] = refusals()
    sys.path.append(str(ROOT / "scripts"))
    from check_device import disagreement

    with standing_in():
        counts.clear()
        results["evaluated"] = [codesign.evaluate(run, rollouts=8, search=False, device=str(DEVICE))["objective"]]
        results["operations to evaluate"] = counts["operations"]
        results["report"] = str(codesign.report(run, rollouts=8, search=False, device=str(DEVICE)))
        results["disagreement"] = disagreement(["--config", str(run / "config.yaml")], DEVICE)
    results["evaluated"].append(codesign.evaluate(run, rollouts=8, search=False)["objective"])
    print(json.dumps(results))
