"""Turns the module that the settings hold into one that a design can train and store."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from codesign.control.policies.interface import Shapes
from codesign.control.policies.scaled import in_precision
from codesign.control.policies.trial import Trial
from codesign.errors import InputError, warn
from codesign.spde.stepping.methods import call

NAMED = "_is_named_by_a_config"
"""The attribute that marks a module which nobody but a config has made, and which may therefore be made again."""
MODAL_LAYERS = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._NormBase, nn.RReLU)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's random numbers inside, and leave them as they were outside."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def built(template: nn.Module, shapes: Shapes) -> nn.Module:
    """Return a copy of the module in float32, with its layers made, and with every tensor in its state."""
    module = with_layers(template, shapes)
    for layer in module.modules():
        _keep_constants_as_buffers(layer)
    return module.cpu()._apply(lambda values: in_precision(values, torch.float32))


def with_layers(template: nn.Module, shapes: Shapes) -> nn.Module:
    """Return a copy of the module, on which any `build` has been called."""
    name = type(template).__name__
    try:
        module = type(template)(**vars(template)["_init_args"]) if NAMED in vars(template) else copy.deepcopy(template)
    except Exception as error:  # from whatever the user's module holds
        raise InputError(
            f"{name} cannot be copied: {error!s:.200}. Keep only layers, tensors and data in it."
        ) from error
    if hasattr(module, "build"):
        call(module, "build", f"It got {shapes}.", shapes)
    return module


def _keep_constants_as_buffers(layer: nn.Module) -> None:
    """Make stored buffers of all tensors that are not trained, so that they are saved and moved with the weights."""
    frozen = {name: each for name, each in layer.named_parameters(recurse=False) if not each.requires_grad}
    plain = {name: each for name, each in vars(layer).items() if isinstance(each, Tensor) and not each.requires_grad}
    for name, values in (frozen | plain | dict(layer.named_buffers(recurse=False))).items():
        delattr(layer, name)
        layer.register_buffer(name, values.detach())


def settle_mode(module: nn.Module, trial: Trial) -> None:
    """Put the module for good in a mode in which it acts as in evaluation, and say so if that changes it.

    A controller must be the function that was trained, and a rollout must not depend on the others in its batch.
    """
    evaluated = trial.run(module.eval())
    try:
        acts_alike = trial.agree(trial.run(copy.deepcopy(module).train()), evaluated)
    except InputError:
        acts_alike = False
    module.train(acts_alike)  # where it makes no difference, since cuDNN differentiates only in training mode
    if not acts_alike:
        names = sorted({type(layer).__name__ for layer in module.modules() if isinstance(layer, MODAL_LAYERS)})
        warn(
            f"{type(module).__name__} always runs in evaluation mode, so {' and '.join(names) or 'it'} will neither "
            "drop values nor gather statistics. Leave out Dropout, and use LayerNorm in place of BatchNorm."
        )
