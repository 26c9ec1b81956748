"""Vectors and rotations along a rod. Components lie along the last axis but one, and places along the last.

A rotation is a unit quaternion (w, x, y, z), or a frame: the (..., 3, 3, places) matrix whose columns are its axes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

TINY = 1e-14
"""It is added to a squared angle or strain, so that its root has a slope at zero."""


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-2, keepdim=True)


def cross(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(first, second), dim=-2)


def outer(first: Tensor, second: Tensor) -> Tensor:
    return first.unsqueeze(-2) * second.unsqueeze(-3)


def unit(vectors: Tensor) -> Tensor:
    return vectors / dot(vectors, vectors).sqrt()


def joined(*parts: Tensor) -> Tensor:
    """Put components together, of which some may be the same for all rollouts or all places."""
    leading = torch.broadcast_shapes(*(own.shape[:-2] for own in parts))
    places = max(own.shape[-1] for own in parts)
    return torch.cat([own.expand(*leading, own.shape[-2], places) for own in parts], dim=-2)


def in_space(frames: Tensor, vectors: Tensor) -> Tensor:
    """Turn components along the frames' own axes into those along x, y and z."""
    axes, components = frames.unbind(-2), vectors.split(1, dim=-2)
    return torch.addcmul(torch.addcmul(axes[0] * components[0], axes[1], components[1]), axes[2], components[2])


def in_frames(frames: Tensor, vectors: Tensor) -> Tensor:
    return in_space(frames.transpose(-3, -2), vectors)


def composed(first: Tensor, second: Tensor) -> Tensor:
    """Return the rotation `first`, followed by `second` about the axes that the first has turned."""
    (w, u), (other_w, other_u) = first.split([1, 3], dim=-2), second.split([1, 3], dim=-2)
    vector = torch.addcmul(torch.addcmul(cross(u, other_u), w, other_u), other_w, u)
    return torch.cat([w * other_w - dot(u, other_u), vector], dim=-2)


def inverse(rotations: Tensor) -> Tensor:
    return torch.cat([rotations[..., :1, :], -rotations[..., 1:, :]], dim=-2)


def about(turns: Tensor) -> Tensor:
    """Return the rotations about those vectors, by their lengths."""
    angle = (dot(turns, turns) + TINY).sqrt()
    return torch.cat([(angle / 2).cos(), (angle / 2).sin() / angle * turns], dim=-2)


def turns_of(rotations: Tensor) -> Tensor:
    """Undo `about`, for rotations by less than half a turn."""
    w, u = rotations.split([1, 3], dim=-2)
    sine = (dot(u, u) + TINY).sqrt()
    return 2 * (sine / w).atan() / sine * u


def crossing(vectors: Tensor) -> Tensor:
    """Return the matrices that take the cross product with those vectors."""
    (x, y, z), (minus_x, minus_y, minus_z) = vectors.unbind(-2), (-vectors).unbind(-2)
    zero = torch.zeros_like(x)
    entries = [zero, minus_z, y, z, zero, minus_x, minus_y, x, zero]
    return torch.stack(entries, dim=-2).unflatten(-2, (3, 3))


def plus_identity(matrices: Tensor, factors: Tensor) -> Tensor:
    """Add (..., 1, places) multiples of the identity to 3 by 3 matrices."""
    entries = matrices.flatten(-3, -2)
    diagonal = (entries[..., ::4, :] + factors).split(1, dim=-2)
    ordered = diagonal[0], entries[..., 1:4, :], diagonal[1], entries[..., 5:8, :], diagonal[2]
    return joined(*ordered).unflatten(-2, (3, 3))


def frames_of(rotations: Tensor) -> Tensor:
    w, u = rotations.split([1, 3], dim=-2)
    twice = 2 * u
    return plus_identity(outer(twice, u) + crossing(w * twice), 2 * w * w - 1)


def rotation_of(frames: Tensor) -> Tensor:
    """Undo `frames_of`. Each row of the matrix 4 q qᵀ is a multiple of q, and the longest is the most exact."""
    trace = frames.diagonal(dim1=-3, dim2=-2).sum(-1).unsqueeze(-2)
    skew = frames - frames.transpose(-3, -2)
    axis = torch.stack([skew[..., 2, 1, :], skew[..., 0, 2, :], skew[..., 1, 0, :]], dim=-2)
    lower = torch.cat([axis.unsqueeze(-2), plus_identity(frames + frames.transpose(-3, -2), 1 - trace)], dim=-2)
    rows = torch.cat([joined(1 + trace, axis).unsqueeze(-3), lower], dim=-3)
    longest = rows.square().sum(-2, keepdim=True).argmax(-3, keepdim=True)
    return unit(rows.take_along_dim(longest, dim=-3).squeeze(-3))


def accumulated(combine: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
    """Return the running combination along the rod. Pairing neighbours takes few operations, and linear work."""
    count = values.shape[-1]
    if count == 1:
        return values
    at_odd = accumulated(combine, combine(values[..., : count - 1 : 2], values[..., 1::2]))
    at_even = values[..., :1]
    if count > 2:
        at_even = torch.cat([at_even, combine(at_odd[..., : (count - 1) // 2], values[..., 2::2])], dim=-1)
    pairs = torch.stack([at_even[..., : count // 2], at_odd], dim=-1).flatten(-2)
    return torch.cat([pairs, at_even[..., -1:]], dim=-1) if count % 2 else pairs
