"""Solves for the motion of a chain of rigid sections that springs join, in time proportional to their number.

This is the articulated-body recursion of Featherstone (1983), "The calculation of robot dynamics using articulated-body
inertias", with all six motions of each joint free and sprung. A stiff spring costs it no accuracy, even in float32.

A *motion* is an angular velocity and then a velocity, and a *push* a moment and then a force. Both are along x, y and
z. Those of a section are taken at the joint before it, which is the middle of that segment.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.space.solvers import solve_definite
from codesign.spde.rod.rotations import cross, crossing, dot, outer, plus_identity


class Balance(NamedTuple):
    """The terms of  resistance @ motion = push,  at each section or at each joint."""

    resistance: Tensor
    push: Tensor

    def plus(self, other: "Balance") -> "Balance":
        return Balance(self.resistance + other.resistance, self.push + other.push)


def push_at(levers: Tensor, forces: Tensor) -> Tensor:
    return torch.cat([cross(levers, forces), forces], dim=-2)


def velocity_at(levers: Tensor, motions: Tensor) -> Tensor:
    return motions[..., 3:, :] + cross(motions[..., :3, :], levers)


def resistance_at(levers: Tensor, weights: Tensor, to_turning: Tensor | None = None) -> Tensor:
    """Return the 6 by 6 resistance of points that resist motion in any direction, with any 3 by 3 one to turning."""
    weighted = weights * levers
    turning = plus_identity(outer(-weighted, levers), dot(weighted, levers))
    turning = turning if to_turning is None else turning + to_turning
    coupling = crossing(weighted)
    sliding = plus_identity(torch.zeros_like(coupling), weights)
    rows = torch.cat([turning, coupling], dim=-2), torch.cat([coupling.transpose(-3, -2), sliding], dim=-2)
    return torch.cat(rows, dim=-3)


def motions_of(sections: Balance, joints: Balance, links: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (batch, 6, segments) motions of the free sections, and those across the joints.

    Args:
        joints: Their resistance is (batch, 2, 3, 3, segments): to turning, and to sliding.
        links: The (batch, 3, segments - 1) vectors from each joint to the next.
    """
    own = torch.cat([sections.resistance, sections.push[:, :, None]], dim=2).unbind(-1)
    springs, pushes, steps = joints.resistance.unbind(-1), joints.push[:, :, None].unbind(-1), links.unbind(-1)
    turning, sliding = joints.resistance.unbind(1)
    blocks = torch.cat([pad(turning, (0, 0, 0, 3)), pad(sliding, (0, 0, 3, 0))], dim=1).unbind(-1)
    responses, beyond = [], own[-1]
    for joint in reversed(range(len(own))):
        resistance, push = beyond.split([6, 1], dim=2)
        response = solve_definite(resistance + blocks[joint], torch.cat([resistance, push + pushes[joint]], dim=2))
        responses.append(response)
        if joint:
            resistance, push = (springs[joint] @ response.unflatten(1, (2, 3))).flatten(1, 2).split([6, 1], dim=2)
            beyond = own[joint - 1] + _taken_back(resistance, push - pushes[joint], steps[joint - 1])

    first, *later = reversed(responses)
    motions, across = [first[..., 6]], [first[..., 6]]
    for response, step in zip(later, steps, strict=True):
        turning, sliding = motions[-1].chunk(2, dim=1)
        carried = torch.cat([turning, sliding + torch.linalg.cross(turning, step)], dim=1)
        across.append(response[..., 6] - (response[..., :6] * carried[:, None]).sum(2))
        motions.append(carried + across[-1])
    return torch.stack(motions, dim=-1), torch.stack(across, dim=-1)


def _taken_back(resistance: Tensor, push: Tensor, step: Tensor) -> Tensor:
    """Return a (batch, 6, 6) resistance beside its (batch, 6, 1) push, as they act at the joint a step earlier."""
    turning, sliding = resistance.chunk(2, dim=2)
    turning = turning + torch.linalg.cross(step[:, None], sliding)
    moments, forces = torch.cat([turning, sliding, push], dim=2).chunk(2, dim=1)
    return torch.cat([moments + cross(step[..., None], forces), forces], dim=1)
