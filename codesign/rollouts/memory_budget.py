"""Refuses a job that cannot fit in memory, before anything large is allocated."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

from codesign.control.hardware.measurement import points_read
from codesign.control.settings import DataSettings, ModelSettings
from codesign.errors import InputError, under
from codesign.rollouts.network_size import NetworkSize, size_of_own_network

LIBRARIES = 0.5e9
OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""The file that holds a control group's limit, by the controller's name, which is empty in version 2."""


def estimate(model: ModelSettings, rollouts: int, itemsize: int = 4, network: NetworkSize | None = None) -> float:
    """Estimate the peak bytes of one process that holds so many training rollouts at once.

    `network` is the size of `policy.network`, which counts as nothing without it.
    """
    problem, policy, grid = model.problem, model.policy, model.problem.geometry
    nodes, parts = math.prod(grid.shape), 2 if problem.equation.is_complex else 1
    fields, channels = parts * len(problem.equation.fields), parts * len(model.forced.amplitudes)
    sensors = model.actuators.count if model.sensors.on_actuators else model.sensors.placed
    inputs = fields * points_read(sensors, grid, policy.resolution) + policy.memory_size
    if policy.network is None:
        widths = [inputs, *policy.hidden, model.actuators.count]
        network = NetworkSize(sum(a * b for a, b in itertools.pairwise(widths)), sum(widths))
    weights, activations = network or NetworkSize()
    with under("model.problem"):
        reduction = problem.reduction if problem.mesh else None  # a grid may be too large even to lay out
    values = problem.unknowns / fields if reduction else nodes
    values /= model.optimizer.coarsening**grid.dims  # validation has the fine grid, but is in chunks that fit
    per_step = 2.5 * channels * values + 2 * fields * values + 2 * activations + 6 * policy.memory_size + 32
    if model.loss.gradient_for("score_function" if problem.equation.is_black_box else "pathwise") == "pathwise":
        per_step *= 3
    tables: float = (
        problem.steps * (60 * grid.dims * fields * nodes + 4000) + (2000 + 50 * model.actuators.count) * nodes
    )
    tables += 50 * problem.steps * policy.memory_size * inputs
    if reduction:
        tables += 100 * fields * nodes * problem.unknowns
    elif problem.mesh:  # the solvers' bands in both precisions, or on a large mesh their fronts
        per_node = min(40 * nodes ** (1 - 1 / grid.dims), 250 * nodes ** (1 / 3) if grid.dims == 3 else 4000)
        tables += fields**2 * nodes * per_node
    elif problem.correlation_length or grid.dims > 1:
        tables += 60 * max(grid.shape) ** 2
    if problem.named.varying:  # each rollout may have its own sparse operator, in float64 too
        per_step += 20 * 3**grid.dims * fields * values / problem.steps
    return LIBRARIES + tables + itemsize * (rollouts * problem.steps * per_step + 8 * weights)


def available() -> float:
    """The machine's memory, or the share of it that a container or a cluster's job has."""
    limit = psutil.virtual_memory().total
    for path in _limit_files():
        with suppress(OSError, ValueError):
            limit = min(limit, int(path.read_text()))
    return limit


def _limit_files() -> Iterator[Path]:
    """Yield the limit files of this process's control groups and of their parents, since any may set the limit."""
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else []:
        _, controller, name = line.split(":", 2)
        if controller in LIMIT_FILES:
            group = Path(name.lstrip("/"))
            yield from (CGROUPS / controller / each / LIMIT_FILES[controller] for each in (group, *group.parents))


def require_fit(model: ModelSettings, data: DataSettings, limit: float, ranks: int = 1, itemsize: int = 4) -> None:
    """Raise InputError, with advice, if a rank would need more than `limit` bytes."""
    has_own_network = model.policy.network is not None
    can_be_laid_out = estimate(model, 1, itemsize) <= limit
    network = size_of_own_network(model) if has_own_network and can_be_laid_out else None
    needed_for = partial(estimate, model, itemsize=itemsize, network=network)
    share = -(-data.rollouts // ranks)
    needed = needed_for(min(share, data.chunk_size or share))
    needed += 100 * model.problem.steps * data.rollouts  # every rollout's terms and weights
    if needed <= limit:
        return
    size = f"this job needs about {needed / 1e9:.3g} GB per process, and {limit / 1e9:.3g} GB is there."
    single = needed_for(1)
    if single > limit:
        nodes = "the mesh's nodes" if model.problem.mesh else "model.problem.grid.points"
        layers = "the size of model.policy.network" if has_own_network else "model.policy.hidden"
        raise InputError(f"{size} Lower {nodes}, the steps (horizon / dt) or {layers}.", "model.problem")
    fitting = max(1, int((limit - single) / 2 / (single - needed_for(0))))
    raise InputError(f"{size} Lower it, or set data.chunk_size to {fitting} or less.", "data.rollouts")
