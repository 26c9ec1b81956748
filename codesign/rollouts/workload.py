"""Says how much work each stage may do on a problem, and keeps its batches within memory."""

import math
from typing import NamedTuple

from torch import Tensor

from codesign.backends.native.allocator import release_freed_memory
from codesign.control.problem import Problem
from codesign.control.settings import DataSettings
from codesign.profiles.expressions import quasi_random_draws
from codesign.rollouts.pasts import SETTLING_HORIZONS

CHUNK_NUMBERS = 1 << 24
FULL_BATCH, LARGEST_CHUNK_BYTES = 32, 1 << 29
"""The rollouts that fill the kernels' vectors on two threads, and the most that their states may take to do so."""
MOST_WORK = 9e8
"""On a mesh and for a flow, the most values that the rollouts which measure a design hold in all, by default."""
MOST_RACE_WORK, FEWEST_RACE_UPDATES = 1e10, 240
"""The most values that the race's trial updates hold in all, and the fewest updates that tell its entrants apart."""


class Budget(NamedTuple):
    """What the stages around training may spend. The defaults are the usual amounts."""

    first_states: int = 1024
    """The random first states from which a reduced model takes their moments."""
    kept_first_states: int = 1024
    """Those that the experiments keep in memory."""
    solves_at_once: int = 4 * FULL_BATCH
    frozen_quarters: tuple[int, ...] = (0, 1, 2, 3)
    """The times, in quarters of the horizon, at which it is tried to hold the linear gains."""
    checks_discretisation: bool = True
    repeats_noise: bool = False
    """Whether a run past the horizon meets one horizon's noise again, since drawing takes as long as the run."""
    frees_memory: bool = False
    tries_faults: bool = True
    """Whether `fit` tries the design with wrong gains, beside `evaluate`."""
    fewest_at_once: int = 1
    """The rollouts that are simulated together wherever their states fit in LARGEST_CHUNK_BYTES."""
    linearises: bool = True
    """Whether the start, the gaps and the verdict on stability may use linear models."""
    measures_sparingly: bool = False
    """Whether a design is measured on a single chunk of rollouts, if more would take long."""


FRUGAL = Budget(256, FULL_BATCH, FULL_BATCH, (2,), checks_discretisation=False, repeats_noise=True, frees_memory=True)
"""The budget on a mesh so large that one rollout takes seconds."""
LEAN = Budget(
    checks_discretisation=False,
    tries_faults=False,
    fewest_at_once=FULL_BATCH,
    linearises=False,
    measures_sparingly=True,
)
"""The budget of a system for which no small linear model stands, such as a flow."""


def budget_of(problem: Problem) -> Budget:
    if not problem.equation.has_linear_models:
        return LEAN
    is_large = problem.mesh is not None and problem.reduction is None and problem.mesh.triangulation.is_large
    return FRUGAL if is_large else Budget()


def chunks(rollouts: range, size: int) -> list[range]:
    return [rollouts[start : start + size] for start in range(0, len(rollouts), size)]


def comfortable_chunk(problem: Problem, at_nodes: bool = False) -> int:
    """How many rollouts to simulate at once where nothing is trained. `at_nodes` is for those that are drawn."""
    values = len(problem.fields.parts) * math.prod(problem.geometry.shape) if at_nodes else problem.unknowns
    per_rollout = problem.steps * values
    fewest = min(
        budget_of(problem).fewest_at_once, 1 << (LARGEST_CHUNK_BYTES // (4 * per_rollout) or 1).bit_length() - 1
    )
    return max(fewest, min(500, CHUNK_NUMBERS // per_rollout))


def efficient_chunk(problem: Problem, itemsize: int = 4) -> int:
    """How many rollouts to simulate at once where many are needed. On a large problem, one costs as much as 32."""
    count, fitting = comfortable_chunk(problem), LARGEST_CHUNK_BYTES // (itemsize * problem.steps * problem.unknowns)
    return count if count > 4 * FULL_BATCH else max(1, min(FULL_BATCH * max(1, count // FULL_BATCH), fitting))


def make_room(problem: Problem) -> None:
    """Before a stage that takes much memory on a large problem, free what earlier ones have left."""
    if budget_of(problem).frees_memory:
        release_freed_memory()


def first_draws(problem: Problem) -> Tensor:
    """Return evenly spread draws for many first states, from which to take their moments."""
    return quasi_random_draws(budget_of(problem).first_states)


def affordable_race(problem: Problem, rollouts: int) -> int:
    """How many trial updates the start may make. On a very large problem, its candidates are only scored."""
    updates = int(MOST_RACE_WORK / (rollouts * problem.steps * problem.unknowns))
    return updates if updates >= FEWEST_RACE_UPDATES else 0


def affordable_rollouts(problem: Problem) -> int:
    """How many rollouts measure a design, unless the user says."""
    usual, is_sparing = DataSettings.test_rollouts, budget_of(problem).measures_sparingly
    if not (is_sparing or problem.mesh):
        return usual
    horizons = 1 + SETTLING_HORIZONS * problem.cost.long_run
    batches = int(MOST_WORK / (horizons * problem.steps * problem.unknowns * FULL_BATCH))
    fewest = max(comfortable_chunk(problem), 2) if is_sparing else 2 * FULL_BATCH
    return min(usual, max(FULL_BATCH * batches, fewest))
