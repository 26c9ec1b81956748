"""Tune the classical rival on wrong plants, by an evolution strategy, and keep its best layout and wiring."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.engineers.description import Layout, Problem
from benchmarks.engineers.pid import WIRINGS, Pid, Wiring, even_layout
from benchmarks.engineers.wrong_plants import Bench, pooled, wrong_plants

PLANTS, RUNS, SEED = 16, 3, 1
POPULATION = 24
ROUNDS = ((8, 2), (12, 1), (40, 1))
"""The generations of each round, and how many pairs of a layout and a wiring go on after it."""


class Rival(NamedTuple):
    name: str
    layout: Layout
    controller: Pid


class Search:
    """Hansen's CMA-ES, with the rank-μ update and cumulative step-size adaptation."""

    def __init__(self, name: str, layout: Layout, wiring: Wiring, bench: Bench) -> None:
        self.name, self.layout, self.wiring, self.bench = name, layout, wiring, bench
        size, self.random = sum(wiring.sizes), np.random.default_rng(SEED)
        self.mean, self.path, self.covariance, self.step = np.zeros(size), np.zeros(size), np.eye(size), 0.8
        self.best, self.error = self.mean, math.inf
        ranks = math.log((POPULATION + 1) / 2) - np.log(np.arange(1, POPULATION // 2 + 1))
        self.weights = ranks / ranks.sum()

    def evolve(self) -> None:
        size, parents = len(self.mean), 1 / (self.weights**2).sum()
        variances, axes = np.linalg.eigh(self.covariance)
        normal = self.random.standard_normal((POPULATION, size))
        moves = normal @ (axes * np.sqrt(variances.clip(0))) @ axes.T
        candidates = self.mean + self.step * moves
        controller = self.wiring.controller(np.repeat(candidates, len(self.bench.conditions[0].levels), axis=0))
        errors = pooled(self.bench.rms_errors(controller, POPULATION))
        chosen = np.argsort(errors)[: len(self.weights)]
        if errors[chosen[0]] < self.error:
            self.best, self.error = candidates[chosen[0]], float(errors[chosen[0]])
        self.mean = self.weights @ candidates[chosen]
        learning = min(2 * parents / (size + 2) ** 2, 0.3)
        self.covariance += learning * ((moves[chosen].T * self.weights) @ moves[chosen] - self.covariance)
        fading = (parents + 2) / (size + parents + 5)
        self.path = (1 - fading) * self.path + math.sqrt(fading * (2 - fading) * parents) * self.weights @ normal[
            chosen
        ]
        self.step *= math.exp(fading / (1 + fading) * (np.linalg.norm(self.path) / math.sqrt(size - 0.5) - 1))


def tuned_rival(problem: Problem, ours: Layout, error: float) -> Rival:
    """Race each wiring on even hardware and on ours. The plants are other draws than those of the comparison.

    Only the error counts, so the winner need not be stable. That can only make it harder to beat.
    """
    plants = wrong_plants(problem, error, PLANTS, RUNS, SEED, substeps=1)
    searches = []
    for name, layout in {"even": even_layout(problem), "ours": ours}.items():
        bench = Bench(plants, layout)
        searches += [Search(f"{name}, {each}", layout, Wiring(problem, layout, each), bench) for each in WIRINGS]
    for generations, kept in ROUNDS:
        for search in searches * generations:
            search.evolve()
        searches = sorted(searches, key=lambda search: search.error)[:kept]
    winner = searches[0]
    return Rival(winner.name, winner.layout, winner.wiring.controller(winner.best[None]))
