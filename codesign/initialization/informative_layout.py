"""Places sensors where the free motion tells most, which needs no linear model.

Each goes where the most variance is left that the earlier ones do not explain. That is the pivoted QR factorisation of
Manohar, Brunton, Kutz and Brunton (2018), "Data-driven sparse sensor placement for reconstruction".
"""

import numpy as np
import torch
from scipy.spatial import KDTree

from codesign.control.design import Design
from codesign.control.hardware.mounting import rings
from codesign.initialization.moves import Moves
from codesign.rollouts.excitation import excited
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import comfortable_chunk

ROLLOUTS, MOMENTS = 32, 8


@torch.no_grad()
def informative_layout(loop: ClosedLoop, seed: int) -> np.ndarray:
    """Return the layout with the searched actuators spread evenly, and the searched sensors placed so."""
    design, placement = loop.design, loop.design.placement
    layout = Moves(placement, design.widths.tolist(), design.layout, placement.searched).evenly_spread()
    layout = _in_rings(design, layout, seed) if design.actuated.are_mounted else layout
    rows = [row for row in placement.images.leading(placement.searched) if row >= design.actuators.count]
    if not rows or design.sensed.own_parts:
        return layout
    noise = loop.sample((seed, Stream.INITIALIZATION, 0), range(min(ROLLOUTS, comfortable_chunk(loop.task.problem))))
    states = loop.run_uncontrolled(excited(loop, noise, seed)).states[
        :: max(loop.task.steps // MOMENTS, 1), :, design.sensed.parts
    ]
    motion = states.flatten(0, 1).flatten(2).cpu().double().nan_to_num(0, 0, 0).numpy()
    motion = (motion - motion.mean(0)) / np.maximum(motion.std(0).max(1, keepdims=True), 1e-300)
    nodes = KDTree(placement.domain.points)
    for row in rows:
        allowed = nodes.query(placement.allowed[row])[1]
        variances = np.square(motion).sum((0, 1))[allowed]
        if variances.max() < 1e-6 * len(motion):  # nothing is left to explain, so the rest stay spread evenly
            break
        layout[row] = placement.allowed[row][variances.argmax()]
        read = np.linalg.qr(motion[:, :, allowed[variances.argmax()]])[0]
        motion -= np.tensordot(read, np.tensordot(read.T, motion, 1), 1)
    return placement.arrange(placement.images.completed(layout), np.random.default_rng(seed), placement.searched)


def _in_rings(design: Design, layout: np.ndarray, seed: int) -> np.ndarray:
    """Give each ring of tendons, chambers or gauges a section of an arm: its end to a tendon, and else its middle."""
    placement, wished = design.placement, layout.copy()
    kinds = [*design.actuators.kinds, *["gauge" if design.sensed.own_parts else ""] * design.sensors.placed]
    for kind in ("tendon", "chamber", "gauge"):
        rows = [row for row, own in enumerate(kinds) if own == kind]
        sections = rings(len(rows)) if rows else []
        for place, ring in enumerate(sections):
            share = 1 - (place + 0.5 * (kind != "tendon")) / len(sections)
            wished[[rows[own] for own in ring if rows[own] in placement.searched]] = placement.from_fractions(
                np.array([share])
            )
    return placement.arrange(placement.images.completed(wished), np.random.default_rng(seed), placement.searched)
