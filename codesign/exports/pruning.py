"""Makes a trained network smaller: it keeps the units that say most, and fits the next layer to do without the rest."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from codesign.exports.fixed_point import FLOAT_BITS, rounded
from codesign.exports.usage import regression

LINEAR, NO_NETWORK = 0, -1
"""The counts of units that stand for a network without hidden layers, and for a constant one."""
ACTIVATIONS = (nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Mish, nn.Softplus, nn.Tanh, nn.Sigmoid)


def best_units(activations: Tensor, outgoing: Tensor, count: int) -> Tensor:
    """Pick units one by one, each for how much it explains of what is left of  activations @ outgoing.

    This is orthogonal least squares (Chen, Billings and Luo, 1989). It picks fewer if those explain everything.
    """
    if count >= len(outgoing):
        return torch.arange(len(outgoing))
    centred = activations.flatten(0, -2) - activations.flatten(0, -2).mean(0)
    gram, chosen = centred.T @ centred, list[int]()
    least = 1e-10 * gram.diagonal()
    while len(chosen) < count and (is_left := gram.diagonal() > least).any():
        best = int(torch.where(is_left, (gram @ outgoing).square().sum(1) / gram.diagonal(), -1).argmax())
        gram = gram - torch.outer(gram[best], gram[best]) / gram[best, best]
        chosen.append(best)
    return torch.tensor(sorted(chosen) or [0])


def refitted(inputs: Tensor, targets: Tensor, weight: Tensor, bits: int = FLOAT_BITS) -> tuple[Tensor, Tensor]:
    """Correct a layer's (inputs, outputs) weight to give the targets from fewer inputs. Also return its bias."""
    weight = rounded(weight + regression(inputs, targets - inputs @ weight)[1], bits)
    return weight, (targets - inputs @ weight).mean((0, 1))


def smaller_layers(
    parts: dict[str, Any], inputs: Tensor, phases: Tensor, kept: Tensor, written: Tensor, units: int, bits: int
) -> dict[str, Any]:
    """Return the entries of a controller's parts for a default network with fewer inputs and units.

    Args:
        inputs: Its float64 (samples, rollouts, inputs) inputs in closed loop.
        phases: Its input of time for each of those, as one further column.
        kept: The inputs that remain.
        written: The numbers of the memory to which it still writes.
    """
    weights, biases = ([own.double() for own in parts[name]] for name in ("weights", "biases"))
    sees_time = bool(parts["time_weight"].any())
    if sees_time:
        inputs, kept = torch.cat([inputs, phases], dim=2), torch.cat([kept, kept.new_tensor([len(weights[0])])])
        weights[0] = torch.cat([weights[0], parts["time_weight"][None]])
    activations = [inputs]
    for weight, bias in zip(weights[:-1], biases, strict=False):
        activations.append((activations[-1] @ weight + bias).relu())
    drives, layers, hidden = activations[-1] @ weights[-1] + biases[-1], [], inputs[..., kept]

    has_units = units > LINEAR or (units == LINEAR and len(weights) == 1)
    for number in range(len(weights) - 1 if has_units else 0):
        chosen = best_units(activations[number + 1], weights[number + 1], units)
        targets = activations[number] @ weights[number][:, chosen] + biases[number][chosen]
        layers.append(refitted(hidden, targets, weights[number][kept][:, chosen], bits))
        hidden, kept = (hidden @ layers[-1][0] + layers[-1][1]).relu(), chosen
    nothing = drives.new_zeros(len(kept), drives.shape[2])
    if units == NO_NETWORK:
        layers.append((nothing, drives.mean((0, 1))))
    else:
        layers.append(refitted(hidden, drives, weights[-1][kept] if has_units else nothing, bits))
    writer = []
    if parts["writer"] and has_units and len(written):
        weight, bias, scale = (own.double()[..., written] for own in parts["writer"])
        weight, bias = weight * (scale != 0), bias * (scale != 0)
        writer = [*refitted(hidden, activations[-1] @ weight + bias, weight[kept], bits), scale]
        writer[0] = writer[0][: len(writer[0]) - (sees_time and len(layers) == 1)]
    weights, biases = ([layer[number].float() for layer in layers] for number in (0, 1))
    time_weight = weights[0][-1] if sees_time else torch.zeros_like(biases[0])
    weights[0] = weights[0][: len(weights[0]) - sees_time]
    return {"weights": weights, "biases": biases, "time_weight": time_weight, "writer": [own.float() for own in writer]}


def hidden_layers(module: nn.Module) -> Iterator[tuple[nn.Linear, nn.Module, nn.Linear]]:
    """Yield each linear layer of an `nn.Sequential` that an activation and another linear layer follow, with those."""
    for sequence in module.modules():
        layers: list[Any] = list(sequence) if type(sequence) is nn.Sequential else []
        for first, activation, second in zip(layers, layers[1:], layers[2:], strict=False):
            if type(first) is type(second) is nn.Linear and isinstance(activation, ACTIVATIONS):
                yield first, activation, second


def smaller_module(original: nn.Module, run: Callable[[nn.Module], Any], units: int, bits: int) -> nn.Module:
    """Return a copy of any network, with at most so many units in its hidden layers and with its matrices rounded.

    Args:
        run: Calls a network on the inputs that it meets in closed loop.
    """
    module = copy.deepcopy(original)
    for first, _, second in hidden_layers(module):
        if first.out_features > units and (calls := _inputs_of(second, lambda: run(module))):
            activations, weight = torch.cat(calls).double(), second.weight.double().T
            chosen = best_units(activations, weight, units)
            activations = activations[: len(activations) // 2 * 2].unflatten(0, (-1, 2))
            weight, bias = refitted(activations[..., chosen], activations @ weight, weight[chosen])
            _set(first, first.weight[chosen], None if first.bias is None else first.bias[chosen])
            _set(second, weight.T, bias if second.bias is None else second.bias + bias)
    for weight in module.parameters():
        if weight.dim() > 1 and weight.is_floating_point():
            weight.copy_(rounded(weight, bits, by_row=False))
    return module


def _inputs_of(layer: nn.Module, run: Callable[[], Any]) -> list[Tensor]:
    calls: list[Tensor] = []
    with layer.register_forward_pre_hook(lambda _, inputs: calls.append(inputs[0].flatten(0, -2))):
        run()
    return calls


def _set(layer: Any, weight: Tensor, bias: Tensor | None) -> None:
    layer.weight = nn.Parameter(weight.float().contiguous(), requires_grad=False)
    layer.bias = None if bias is None else nn.Parameter(bias.float(), requires_grad=False)
    layer.out_features, layer.in_features = weight.shape
