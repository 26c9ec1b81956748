"""Makes a network's output start at zero, so that it leaves the linear start as it is, in a way that still learns."""

import torch
from torch import Tensor, nn

from codesign.control.policies.trial import Trial


def start_at_zero(module: nn.Module, trial: Trial) -> bool:
    """Zero the last layer of each path to the commands. If that cannot silence them, change nothing and return False.

    No layer says that it is the last, so each is tried, in the reverse of the order in which they run. One stays zero
    if that changes the commands and keeps every zeroed weight's gradient.
    """
    original: dict[Tensor, Tensor] = {weights: weights.detach().clone() for weights in module.parameters()}
    zeroed: list[Tensor] = []
    commands = trial.run(module)[0]
    for layer in _last_first(module, trial):
        if not commands.any():
            break
        _fill(layer, None)
        if (silenced := _commands_if_it_learns(module, trial, [*zeroed, *layer])) is None or silenced.equal(commands):
            _fill(layer, original)
        else:
            zeroed, commands = [*zeroed, *layer], silenced
    if commands.any():
        _fill(zeroed, original)
    return not commands.any()


def _last_first(module: nn.Module, trial: Trial) -> list[list[Tensor]]:
    """List the weights that reach the commands, layer by layer. Those of the module itself come one by one."""
    finished: list[nn.Module] = []
    hooks = [layer.register_forward_hook(lambda layer, *_: finished.append(layer)) for layer in module.modules()]
    commands = trial.run(module)[0]
    for hook in hooks:
        hook.remove()
    if not (weights := list(module.parameters())):
        return []
    gradients = torch.autograd.grad(commands.sum(), weights, allow_unused=True)
    used = {each for each, gradient in zip(weights, gradients, strict=True) if gradient is not None}
    layers: list[list[Tensor]] = [list(layer.parameters(recurse=False)) for layer in dict.fromkeys(reversed(finished))]
    layers += [[each] for each in reversed(weights) if not any(each is own for layer in layers for own in layer)]
    return [reaching for layer in layers if (reaching := [each for each in layer if each in used])]


def _commands_if_it_learns(module: nn.Module, trial: Trial, zeroed: list[Tensor]) -> Tensor | None:
    commands = module(*trial.inputs)[0]
    gradients = torch.autograd.grad((commands * torch.randn_like(commands)).sum(), zeroed, materialize_grads=True)
    learns = all(gradient.any() and gradient.isfinite().all() for gradient in gradients)
    return commands if learns and commands.isfinite().all() else None


@torch.no_grad()
def _fill(layer: list[Tensor], values: dict[Tensor, Tensor] | None) -> None:
    for weights in layer:
        weights.copy_(torch.zeros_like(weights) if values is None else values[weights])
