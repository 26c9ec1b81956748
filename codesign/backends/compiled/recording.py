"""Records a function of tensors as a graph, by running it once. What does not depend on its arguments is a constant."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from codesign.backends.compiled.solves import solves_as_one_operation
from codesign.backends.reading import NoReading
from codesign.backends.shared import storage_of
from codesign.backends.unsupported import Unsupported


def record(function: Callable[[], Sequence[Tensor]], arguments: Sequence[Tensor]) -> fx.GraphModule:
    """Return the graph that maps the arguments to the function's results. They must not be the same view twice.

    It has fixed shapes, and never waits for the device, so a CUDA graph can replay it.
    """
    recorder = _Recorder(arguments)
    with solves_as_one_operation(), NoReading(recorder.is_recorded), recorder:
        results = function()
    recorder.graph.output(list(map(recorder.node_of, results)))
    recorder.graph.eliminate_dead_code(lambda node: node.is_impure() or _writes(node))
    return fx.GraphModule(recorder.constants, recorder.graph)


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph, self.constants = fx.Graph(), {}  # type: ignore[var-annotated]
        self._nodes: dict[Hashable, fx.Node] = {}
        self._storages: dict[int, Tensor] = {}
        """The memory of the recorded tensors. It is kept alive, so that no address is used twice."""
        for number, argument in enumerate(arguments):
            self._note(argument, self.graph.placeholder(f"argument_{number}"))
        self._arguments = set(self._storages)

    def is_recorded(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._storages

    def node_of(self, tensor: Tensor) -> fx.Node:
        if self.is_recorded(tensor):
            if _view(tensor) not in self._nodes:
                raise Unsupported("the step reads a learned tensor through a view that was taken beforehand")
            return self._nodes[_view(tensor)]
        name = f"constant_{id(tensor)}"
        self.constants[name] = tensor
        return self.graph.get_attr(name)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Unsupported("the step draws random numbers")
        makes_room = not tensors or name.endswith("_like") or name.startswith("new_")  # values may be written there
        if not (makes_room or any(map(self.is_recorded, tensors))):
            return function(*args, **kwargs)
        if _waits(function, tensors):
            raise Unsupported(f"the step's course depends on a tensor's values, in {name}")
        if function._schema.is_mutable:
            self._require_own(kwargs.get("out", args[0]))
        node = self.graph.call_function(function, *tree_map_only(Tensor, self.node_of, (tuple(args), kwargs)))
        result = function(*args, **kwargs)
        if isinstance(result, Tensor):
            self._note(result, node)
        for number, each in enumerate(result if isinstance(result, list | tuple) else ()):
            if isinstance(each, Tensor):
                self._note(each, self.graph.call_function(operator.getitem, (node, number)))
        return result

    def _require_own(self, written: Tensor) -> None:
        if written.numel() and (not self.is_recorded(written) or storage_of(written) in self._arguments):
            raise Unsupported("the step writes into a tensor that it has not made")

    def _note(self, tensor: Tensor, node: fx.Node) -> None:
        if tensor.untyped_storage().nbytes():
            self._storages.setdefault(storage_of(tensor), tensor)
            self._nodes[_view(tensor)] = node


def _view(tensor: Tensor) -> Hashable:
    """Identify a tensor by what it views, since autograd hands back a saved one as another object."""
    layout = (tensor.storage_offset(), tensor.shape, tensor.stride())
    return storage_of(tensor), *layout, tensor.dtype, tensor.is_conj(), tensor.is_neg()


def _waits(function: Any, tensors: Sequence[Tensor]) -> bool:
    """Tell whether the host must know values to go on, as it must for a number or for a result of varying size."""
    if function.overloadpacket is torch.ops.aten.index:
        return any(index.dtype == torch.bool for index in tensors[1:])
    return not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}.isdisjoint(function.tags)


def _writes(node: fx.Node) -> bool:
    return hasattr(node.target, "_schema") and node.target._schema.is_mutable
