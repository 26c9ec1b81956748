"""Runs a recurrence step by step in PyTorch, with autograd. The other backends are checked against this."""

import torch
from torch import Tensor

from codesign.backends.recurrence import Recurrence, Run


def run_eagerly(recurrence: Recurrence) -> Run:
    carried = list(recurrence.first)
    columns: list[list[Tensor]] = [[first] for first in carried]
    for number, inputs in enumerate(zip(*recurrence.inputs, strict=True)):
        outputs = list(recurrence.step(number, *inputs, *recurrence.coefficients, *carried))
        if recurrence.black_box:
            with torch.no_grad():
                outputs[0] = recurrence.black_box(carried[0].detach(), outputs[0].detach(), number)
        carried = outputs[: len(carried)]
        columns += [[] for _ in outputs[len(columns) :]]
        for column, output in zip(columns, outputs, strict=True):
            column.append(output)
    stacked = [torch.stack(columns.pop(0)) for _ in range(len(columns))]  # frees each list in turn
    return Run(stacked[: len(carried)], stacked[len(carried) :])
