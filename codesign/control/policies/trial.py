"""Runs a user's network on made-up inputs, and says what is wrong with it before anything is trained."""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor, nn

from codesign.control.policies.interface import Shapes
from codesign.errors import InputError, require, warn
from codesign.gradients import leaves_of
from codesign.spde.stepping.methods import call


class Trial:
    """Random inputs of the sizes that a module will get."""

    def __init__(self, module: nn.Module, shapes: Shapes) -> None:
        self.module, self.name, self.commands = module, type(module).__name__, shapes.commands
        size = getattr(module, "memory_size", 0)
        message = f"{self.name}.memory_size must be a whole number, 0 or more, not {size!r:.40}."
        require(isinstance(size, Integral) and int(size) >= 0, "", message)
        self.memory_size = size = int(size)
        sizes = [shapes.readings, (shapes.signals,), (size,)]
        taken = {*shapes.readings, shapes.signals, shapes.commands, size}
        rows = min(set(range(5, 5 + len(taken) + 1)) - taken)  # like no other size, so that a mix-up shows
        generator = torch.Generator().manual_seed(0)
        self.inputs = [torch.randn(rows, *own, generator=generator, dtype=torch.float32) / 2 for own in sizes]
        self.inputs.append(torch.linspace(0, 1, rows, dtype=torch.float32))
        readings, signals, memory = (_in_words(own) for own in sizes)
        self.described = f"It gets readings {readings}, signals {signals}, memory {memory} and t (batch,)."

    def run(self, module: nn.Module, rows: slice = slice(None)) -> list[Tensor]:
        """Return the module's commands and next memory for those rows of the inputs, after checking their form."""
        inputs = [each[rows].clone() for each in self.inputs]
        results = call(module, "forward", self.described, *inputs)
        is_pair = isinstance(results, tuple | list) and len(results) == 2
        require(is_pair, "", f"{self.name}.forward() must return two values: `return commands, memory`.")
        checked = [self._checked(results[0], "commands", len(inputs[0]), self.commands)]
        if self.memory_size:
            checked.append(self._checked(results[1], "a memory", len(inputs[0]), self.memory_size))
        elif isinstance(results[1], Tensor) and results[1].numel():
            raise InputError(f"{self.name}.forward() returned a memory, but its memory_size is 0. Set memory_size.")
        is_kept = all(torch.equal(own, each[rows]) for own, each in zip(inputs, self.inputs, strict=True))
        require(is_kept, "", f"{self.name}.forward() changes one of its arguments in place. Change a copy of it.")
        return checked

    def require_function_of_one_rollout(self) -> None:
        """Refuse a module that is random, keeps a hidden state, mixes rollouts, or gives no gradient."""
        module, name = self.module, f"{self.name}.forward()"
        first = self.run(module)  # in which lazy layers draw their weights
        numbers, second = torch.get_rng_state(), self.run(module)
        message = f"{name} draws random numbers, so no run could be repeated or exported. Leave that out."
        require(torch.equal(numbers, torch.get_rng_state()), "", message)
        message = f"{name} gives other results when it is called again. Keep its state in `memory`, not in attributes."
        require(self.agree(first, second), "", message)
        kept = [key for layer in module.modules() for key, own in vars(layer).items() if getattr(own, "grad_fn", None)]
        require(not kept, "", f"{name} keeps a result in the attribute '{''.join(kept[:1])}'. Keep state in `memory`.")
        message = f"{name} mixes the rollouts of a batch, as BatchNorm or a sum over axis 0 does. Treat each alone."
        require(self.agree([own[1:2] for own in first], self.run(module, slice(1, 2))), "", message)
        self._check_gradients(first[0])

    def _check_gradients(self, commands: Tensor) -> None:
        name, weights = f"{self.name}.forward()", list(self.module.parameters())
        if unregistered := leaves_of(commands) - set(map(id, weights)):
            warn(
                f"{name} uses {len(unregistered)} tensors of weights that are not among its parameters(), so they are "
                "neither trained nor stored. Use nn.Parameter, and keep layers in an nn.ModuleList, not a plain list."
            )
        if weights:
            message = f"{name} returns commands that have no gradient. Use no detach(), no_grad() or NumPy on the way."
            require(commands.requires_grad, "", message)
            try:
                torch.autograd.grad(commands.sum(), weights, allow_unused=True)
            except RuntimeError as error:
                raise InputError(f"{name} cannot be differentiated: {error!s:.200}") from error

    @staticmethod
    def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
        pairs = zip(first, second, strict=True)
        return all((own - other).abs().max() <= 1e-3 * own.abs().max() + 1e-6 for own, other in pairs)

    def _checked(self, result: object, what: str, rows: int, size: int) -> Tensor:
        returned, wanted = f"{self.name}.forward() returned {what}", f"{_in_words([size])} = ({rows}, {size})"
        if not isinstance(result, Tensor):
            raise InputError(f"{returned} of type {type(result).__name__}. Return a tensor of shape {wanted}.")
        message = f"{returned} of shape {tuple(result.shape)}, not {wanted}. {self.described}"
        require(result.shape == (rows, size), "", message)
        require(result.dtype == torch.float32, "", f"{returned} in {result.dtype}. Keep the dtype of the readings.")
        message = "with NaN or infinity in it, for inputs near 1 in size. Guard each sqrt, log and division."
        require(result.isfinite().all(), "", f"{returned} {message}")
        return result


def _in_words(sizes: Sequence[int]) -> str:
    return f"(batch, {', '.join(map(str, sizes))})"
