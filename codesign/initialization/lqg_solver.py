"""The exact optimum of a design's linear problem, at any layout."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from codesign.control.hardware.footprints import RIDGE
from codesign.initialization.galerkin import model_of
from codesign.initialization.hardware import Hardware
from codesign.linear.identification import Identified
from codesign.linear.kalman import measured_system
from codesign.linear.lqg import LQGController, estimation_cost
from codesign.linear.lqr import LQRSolution, solve_lqr
from codesign.linear.model import LinearModel
from codesign.native.threads import one_thread_if
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import Paths, run_agent

SMALL_ORDER = 128


class LQGSolver:
    """Computes the LQR or LQG optimum for a design's problem, with unlimited commands and unlimited memory.

    Args:
        model: By default the exact one, or a reduction of it. Where there is none, NoExactOptimum is raised.
        sees_state: Whether to ignore the sensors.
    """

    def __init__(self, loop: ClosedLoop, model: Identified | None = None, sees_state: bool = False) -> None:
        design = loop.design
        self.task = loop.task.exact
        known = model_of(self.task, design, design.layout) if model is None else model
        self.model, self.projection = known.model, known.projection
        """The projection is None unless the model is a reduced one."""
        self.placement, self.sensed, self.hardware = design.placement, design.sensed, Hardware(self.task, design)
        self.sees_state = sees_state or not design.sensors.exist
        self._solved: dict[tuple[bytes, float], tuple[LQRSolution, Tensor]] = {}

    def objectives(
        self, layouts: Sequence[np.ndarray], model: LinearModel | None = None, regularisation: float = 0.0
    ) -> list[float]:
        """Return the optimal objective at each layout, on the solver's own model unless another is given.

        `regularisation` prices the commands at that share of what one actuator's field costs by itself.
        """
        model = model or self.model
        order, commands = self.order_of(model), self.placement.actuated.command_count
        held = commands * (self.task.noise.size + order * len(model.transition))
        held += self.sensed.reading_count * len(self.task.fields) * self.task.domain.size
        at_once = max(1, min((1 << 17) // order**2, (1 << 23) // held))
        batches = (np.stack(layouts[start : start + at_once]) for start in range(0, len(layouts), at_once))
        with one_thread_if(order <= SMALL_ORDER):
            return [value for batch in batches for value in self._objectives(batch, model, regularisation).tolist()]

    def order_of(self, model: LinearModel) -> int:
        """Return the model's order, counting the delayed readings as states."""
        waiting = 0 if self.sees_state else self.sensed.sensors.delay * self.sensed.reading_count
        return model.order + waiting

    def _objectives(self, layouts: np.ndarray, model: LinearModel, regularisation: float) -> Tensor:
        """Add the LQR and estimation costs. They separate, so each is solved once for all layouts that share it."""
        if self.sees_state:
            return self.solve(layouts, model, regularisation)[0].objective
        actuators, actuated = _distinct(self.placement.actuators_of(layouts))
        sensors, read = _distinct(self.placement.sensors_of(layouts))
        solution = self.solve(actuators, model, regularisation)[0]
        system = measured_system(model, self.probes(sensors), self.variances, self.sensed.sensors.delay)
        return solution.objective[actuated] + estimation_cost(solution, system, actuated, read)

    def solve(self, layouts: np.ndarray, model: LinearModel, regularisation: float = 0.0) -> tuple[LQRSolution, Tensor]:
        """Solve the LQR in each layout's orthonormal basis. Also return the matrices from drives to commands."""
        if model is not self.model or len(layouts) > 1:
            return self._solve(layouts, model, regularisation)
        key = (self.placement.actuators_of(layouts).tobytes(), regularisation)
        if key not in self._solved:  # the last is kept: on a large model it takes a minute, and is asked for again
            self._solved = {key: self._solve(layouts, model, regularisation)}
        return self._solved[key]

    def _solve(self, layouts: np.ndarray, model: LinearModel, regularisation: float) -> tuple[LQRSolution, Tensor]:
        footprints = self.hardware.fields(layouts)
        gram = self.hardware.footprints.gram(footprints, self.task.noise)
        own, identity = gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None], torch.eye(gram.shape[1]).double()
        price = gram + (self.placement.actuators.command_price + regularisation * own) * identity
        factor = torch.linalg.cholesky(price + RIDGE * own * identity)
        to_commands = torch.linalg.solve_triangular(factor, identity, upper=False)
        # Footprints that are dependent to rounding error would make the price singular.
        price = to_commands @ price @ to_commands.mT + 1e-12 * identity
        return solve_lqr(model, to_commands @ footprints, price), to_commands

    def probes(self, sensors: np.ndarray) -> Tensor:
        """Return (..., readings, unknowns) rows that read the flat state, for (..., sensors, dims) positions."""
        chosen = torch.eye(len(self.task.fields), dtype=torch.float64)[self.sensed.parts]
        weights = self.hardware.measurement_model.probes(torch.from_numpy(sensors))
        return (chosen[:, None, :, None] * weights[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    @cached_property
    def variances(self) -> Tensor:
        """The variance of each reading's error. Exact readings get a tiny one, or the filter would divide by zero."""
        model, noise = self.model, self.model.noise_covariance[0]
        trace = 1e-8 * (noise + model.transition[0] @ noise @ model.transition[0].T) + 1e-12 * model.initial_moment
        at_nodes = trace.diagonal() if model.to_state is None else (model.to_state @ trace * model.to_state).sum(1)
        least = at_nodes.view(len(self.task.fields), -1).amax(1)[self.sensed.parts]
        variances = torch.tensor(self.sensed.errors, dtype=torch.float64).square().maximum(least)
        return torch.where(variances > 0, variances, 1).repeat_interleave(self.sensed.count)

    def kalman(self, layout: np.ndarray, model: LinearModel, regularisation: float = 0.0) -> LQGController:
        """Build the LQG controller for one layout."""
        solution, to_commands = self.solve(layout[None], model, regularisation)
        probes = self.probes(self.placement.sensors_of(layout))
        return LQGController(model, solution, probes, self.variances, self.sensed.sensors.delay, to_commands[0])

    def controller(self, layout: np.ndarray) -> Callable[..., Paths]:
        """Return a function that rolls out the optimal controller on some noise, by default on the solver's task."""
        if self.sees_state:
            solution, to_commands = self.solve(layout[None], self.model)
            agent = self.hardware.agent(layout, solution.feedback(self.projection).times(to_commands[0]), False)
        else:
            agent = self.hardware.agent(layout, self.kalman(layout, self.model), reads_sensors=True)
        return lambda noise, task=self.task: run_agent(task, noise, agent)


def unmodelled(loop: ClosedLoop) -> str | None:
    """Name what no linear-quadratic model of this loop can hold, whatever its system is; or return None."""
    if loop.task.state_cost.terms:
        return "the cost has terms of its own"
    running = loop.task.state_cost.running and loop.task.exact.state_cost.running
    if running and running.quadratic_part is not running:
        return "the running cost is not quadratic"
    return "the actuators have dynamics of their own" if loop.design.actuators.dynamics else None


def _distinct(layouts: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """Return the distinct layouts, and for each given layout its index among them."""
    distinct, numbers = np.unique(layouts, axis=0, return_inverse=True)
    return distinct, torch.from_numpy(numbers.ravel())
