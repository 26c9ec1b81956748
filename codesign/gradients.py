"""Looks into autograd's graph."""

from torch import Tensor


def leaves_of(result: Tensor) -> set[int]:
    """Return the ids of the tensors in which autograd would gather a result's gradient."""
    waiting, seen = [result.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting.extend(earlier for earlier, _ in node.next_functions)
    return {id(node.variable) for node in seen if hasattr(node, "variable")}
