"""The judges of cases 1 and 3 of Naughton et al. (2021), "Elastica: a compliant mechanics environment".

They have that paper's arm, muscles, steps and reward, in today's PyElastica.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import elastica
import numpy as np
import torch
from scipy.interpolate import make_interp_spline

import codesign
from benchmarks.arms.rods import Clamped, Post

RADIUS, MODULUS, DRAG, TORQUE = 0.05, 1e7, 30.0, 75.0
SAMPLE = 1.4e-3
BOX, SPEED, SAMPLES_PER_TURN = np.array([[-0.6, 0.3, -0.6], [0.6, 0.9, 0.6]]), 0.5, 500
TARGET = np.array([-0.8, 0.0, 0.15])
POSTS = [(-0.6, 0.12), (-0.2, 0.12), *((-0.4, z) for z in (0.37, 0.0, -0.2, -0.4, 0.57, 0.77))]


class PublishedArm:
    """Its torques are splines through control values in [-1, 1], one spline about each of its first axes.

    Args:
        most_change: The most by which a control value changes in one step.
    """

    def __init__(
        self, axes: np.ndarray, knots: np.ndarray, elements: int, dt: float, most_change: float, posts: Sequence[Post]
    ) -> None:
        straight_rod: Any = elastica.CosseratRod.straight_rod
        rod = straight_rod(
            elements, np.zeros(3), *axes, 1.0, RADIUS, 1000.0, youngs_modulus=MODULUS, shear_modulus=MODULUS / 1.5
        )
        rod.shear_matrix[[0, 1], [0, 1]] = 4 / 3 * MODULUS / 1.5 * np.pi * RADIUS**2  # as in the release that they used
        self.dt, self.most_change, self.clamped = dt, most_change, Clamped(rod, self._load, posts)
        self.splines = make_interp_spline([0, *knots, 1], np.eye(len(knots) + 2)[:, 1:-1])
        self.values = self.wanted = np.zeros((1, len(knots)))
        self.torques, self.largest_torque = np.zeros((1, elements)), 0.0

    def _load(self, rod: Any) -> None:
        if self.values is not self.wanted:
            changes = self.wanted - self.values
            is_reached = abs(changes).max() <= self.most_change
            self.values = self.wanted if is_reached else self.values + changes.clip(-self.most_change, self.most_change)
            self.torques = TORQUE * self.values @ self.splines(rod.lengths.cumsum()).T
            self.largest_torque = max(self.largest_torque, abs(self.torques).max())
        drags = DRAG / 4 * rod.lengths * (rod.velocity_collection[:, 1:] + rod.velocity_collection[:, :-1])
        rod.external_forces[:, 1:] -= drags
        rod.external_forces[:, :-1] -= drags
        rod.external_torques[:] -= DRAG * rod.lengths * rod.omega_collection
        rod.external_torques[: len(self.torques)] += self.torques

    def score(self, controller: Any, fields: list[int], targets: Iterator[np.ndarray], duration: float) -> float:
        """Run an episode. The controller reads the positions of nodes, and gives torques per length."""
        rod, total, memory, target = self.clamped.rod, 0.0, controller.initial_memory(), next(targets)
        nodes = (controller.sensor_positions[:, 0] * rod.n_elems).round().long().numpy()
        for sample in range(int(duration / SAMPLE)):
            if sample % round(controller.period / SAMPLE) == 0:
                readings = rod.position_collection[fields][None, :, nodes]
                told = target if controller.set_point_names else None
                with torch.no_grad():
                    commands, memory = controller.step(readings, sample * SAMPLE, memory, told)
                self.wanted = (commands.numpy().reshape(-1, self.values.shape[1]) / rod.n_elems / TORQUE).clip(-1, 1)
            for _ in range(round(SAMPLE / self.dt)):
                self.clamped.step(self.dt)
            target = next(targets)
            distance = float(np.linalg.norm(self.clamped.tip - target))
            total += -(distance**2) + 0.5 * (distance < 0.1) + 1.5 * (distance < 0.05)
        return total


def moving_target(random: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the place after each sample. It turns back a radius before each wall, and so sticks if it starts there."""
    place, half_steps = random.uniform(*BOX), 14
    yield place.copy()
    while True:
        around, down = random.uniform(0, 2 * np.pi, 2)
        velocity = SPEED * np.array([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
        for _ in range(SAMPLES_PER_TURN):
            for _ in range(half_steps):
                place += SAMPLE / half_steps * velocity
                velocity[(place < BOX[0] + RADIUS) | (place > BOX[1] - RADIUS)] *= -1
            yield place.copy()


def tracking_score(run: Path, episode: int, duration: float = 10.0) -> float:
    axes, knots = np.array([[0.0, 1, 0], [0, 0, 1]]), np.arange(1, 7) / 7
    arm = PublishedArm(axes, knots, elements=20, dt=2e-4, most_change=np.inf, posts=[])
    return arm.score(codesign.load(run), [0, 1, 2], moving_target(np.random.default_rng(episode)), duration)


def obstacle_score(run: Path, duration: float = 5.0) -> tuple[float, float]:
    """Return the score, and the largest torque on an element. Nothing in this case is random."""
    controller, posts = codesign.load(run), [Post([x, 0, z], [0, 1, 0], 0.1, 8e4, 4.0) for x, z in POSTS]
    axes, knots = np.array([[0.0, 0, 1], [0, 1, 0]]), controller.positions[:, 0].numpy()
    arm = PublishedArm(axes, knots, elements=50, dt=1e-4, most_change=0.01, posts=posts)
    return arm.score(controller, [0, 2], itertools.repeat(TARGET), duration), arm.largest_torque
