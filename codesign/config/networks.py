"""Build a policy's network from a config, and describe one so that a checkpoint can build it again."""

import inspect
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from codesign.control.policies.preparation import NAMED, seeded
from codesign.control.policies.shipped import SHIPPED_NETWORKS
from codesign.errors import InputError, require, suggest, under, warn
from codesign.inputs import packed
from codesign.inputs.classes import class_path, import_class

PICKLED = "pickled"
"""The key under which a config holds a whole instance, whose arguments are not known or are not plain data."""


def build_network(value: Any, construct: Callable[[type, Any], Any]) -> nn.Module:
    """Return the network that an instance, a class, a name or a mapping gives. `construct` calls a class."""
    if isinstance(value, nn.Module):
        return value
    spec = value if isinstance(value, dict) else {"class_path": value}
    for key in spec:
        require(
            key in ("class_path", "init_args", PICKLED), key, "is unknown. Put the class's arguments under init_args."
        )
    with under("class_path"):
        kind = _class_named(spec.get("class_path"))
    if PICKLED in spec:
        require(not spec.get("init_args"), "init_args", "cannot change a network that was given as an instance.")
        with under(PICKLED):
            return _unpickled(spec[PICKLED])
    with under("init_args"), seeded(0):
        network, arguments = construct(kind, spec.get("init_args") or {})
    vars(network).setdefault("_init_args", arguments)
    vars(network)[NAMED] = True
    return network


def describe_network(network: nn.Module, describe: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the network's class and plain arguments, or failing those the pickled instance."""
    kind = type(network)
    named = {"class_path": kind.__name__ if kind in SHIPPED_NETWORKS.values() else class_path(kind)}
    if (arguments := _plain_arguments(network, describe)) is not None:
        return named | {"init_args": arguments}
    try:
        torch.save(network, file := io.BytesIO())
    except Exception:  # what cannot be pickled raises many kinds
        warn(f"a checkpoint cannot hold this {kind.__name__}, so the run will not open again. Subclass PolicyNetwork.")
        return named
    return named | {PICKLED: packed.pack("network", {PICKLED: np.frombuffer(file.getvalue(), np.uint8)})}


def _class_named(name: Any) -> type:
    if isinstance(name, type) and issubclass(name, nn.Module):
        return name
    require(isinstance(name, str), "", f"must name an nn.Module, as in mine.Net, not {name!r:.60}.")
    if "." in (name := name.removeprefix("codesign.") if name.count(".") == 1 else name):
        return import_class(name, nn.Module)
    message = (
        f"'{name}' is no shipped network. {suggest(name, SHIPPED_NETWORKS)} Name your own with its file, as mine.Net."
    )
    require(name in SHIPPED_NETWORKS, "", message)
    return SHIPPED_NETWORKS[name]


def _plain_arguments(network: nn.Module, describe: Callable[[Any], Any]) -> dict[str, Any] | None:
    """Return its constructor's arguments as plain data, or None. A default such as nn.Tanh is simply left out."""
    if "_init_args" not in vars(network):
        return None
    parameters, plain = inspect.signature(type(network).__init__).parameters, {}
    for name, value in vars(network)["_init_args"].items():
        try:
            require(not isinstance(value, nn.Module), "", "a layer is no plain data.")
            plain[name] = describe(value)
        except (InputError, TypeError):
            if name not in parameters or value is not parameters[name].default:
                return None
    return plain


def _unpickled(given: Any) -> nn.Module:
    try:
        arrays = np.load(io.BytesIO(packed.content(given)) if packed.is_packed(given) else given, allow_pickle=False)
        network = torch.load(io.BytesIO(arrays[PICKLED].tobytes()), map_location="cpu", weights_only=False)
    except Exception as error:  # a damaged file and the user's own code raise many kinds
        raise InputError(f"cannot be read: {error!s:.200}. Give the network.npz of a run.") from None
    require(isinstance(network, nn.Module), "", "holds no network. Give the network.npz of a run.")
    return network
