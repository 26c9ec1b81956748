"""Goes between a rod's strains and where its sections are.

A section stands at each node, and a segment joins two. A segment's six *strains* are the turn from one section to the
next, and then the chord between them, both in the frame that lies halfway. So they are strains times its length.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from codesign.spde.rod.rotations import (
    about,
    accumulated,
    composed,
    frames_of,
    in_frames,
    in_space,
    inverse,
    turns_of,
    unit,
)


class Shape(NamedTuple):
    """A batch of rods. The sections are those at all nodes, of which the first is clamped."""

    strains: Tensor
    positions: Tensor
    orientations: Tensor
    section_frames: Tensor
    segment_frames: Tensor
    chords: Tensor
    """From each node to the next, along x, y and z."""

    @classmethod
    def of_strains(cls, strains: Tensor, base: Tensor) -> "Shape":
        """Build the rods that leave the origin with the orientation `base`."""
        turns, offsets = strains.chunk(2, dim=1)
        halves = about(turns / 2)
        steps = torch.cat([base.expand(len(strains), 4, 1), composed(halves, halves)], dim=-1)
        orientations = accumulated(composed, steps)
        frames = frames_of(composed(orientations[..., :-1], halves))
        chords = in_space(frames, offsets)
        return cls(strains, summed(chords), orientations, frames_of(orientations), frames, chords)

    @classmethod
    def of_sections(cls, positions: Tensor, orientations: Tensor) -> "Shape":
        orientations = unit(orientations)
        halfway = unit(orientations[..., :-1] + orientations[..., 1:])
        turns = 2 * turns_of(composed(inverse(orientations[..., :-1]), halfway))
        frames, chords = frames_of(halfway), differences(positions)
        strains = torch.cat([turns, in_frames(frames, chords)], dim=1)
        return cls(strains, positions, orientations, frames_of(orientations), frames, chords)

    def in_segments(self, pairs: Tensor) -> Tensor:
        """Turn pairs of vectors, (batch, 6, segments), from x, y and z into the segments' frames."""
        return in_frames(self.segment_frames[:, None], pairs.unflatten(1, (2, 3))).flatten(1, 2)

    def from_segments(self, pairs: Tensor) -> Tensor:
        return in_space(self.segment_frames[:, None], pairs.unflatten(1, (2, 3))).flatten(1, 2)


def differences(at_nodes: Tensor) -> Tensor:
    return at_nodes[..., 1:] - at_nodes[..., :-1]


def summed(in_segments: Tensor) -> Tensor:
    """Return the sum from the base up to each node."""
    return pad(accumulated(torch.add, in_segments), (1, 0))


def midway(at_nodes: Tensor) -> Tensor:
    return (at_nodes[..., 1:] + at_nodes[..., :-1]) / 2


def at_nodes(in_segments: Tensor) -> Tensor:
    """Interpolate linearly between the middles of the segments, and go on likewise to the two ends."""
    inner = midway(in_segments)
    first, last = 2 * in_segments[..., :1] - inner[..., :1], 2 * in_segments[..., -1:] - inner[..., -1:]
    return torch.cat([first, inner, last], dim=-1)
