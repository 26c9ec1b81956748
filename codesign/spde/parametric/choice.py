"""Chooses how a simulator follows its system's parameters."""

from typing import Any

from codesign.errors import under
from codesign.profiles.expressions import DRAWS
from codesign.spde.matrices.modal_model import ModalSimulator
from codesign.spde.parametric.equation import ParametricEquation
from codesign.spde.parametric.family import Family, Point, as_batch
from codesign.spde.parametric.rod import ParametricRod
from codesign.spde.parametric.separate import SeparateSystems
from codesign.spde.parametric.simulator import CannotFollow, ParametricSimulator
from codesign.spde.parametric.structures import ParametricArm, ParametricModes
from codesign.spde.parametric.tabulation import Probes, Tables, Tabulation
from codesign.spde.rod.simulator import RodSimulator
from codesign.spde.simulator import Simulator
from codesign.spde.stepping.elastica import ElasticaSimulator
from codesign.spde.stepping.equation_simulator import EquationSimulator

KINDS: dict[type[Simulator], Any] = {
    EquationSimulator: ParametricEquation,
    ElasticaSimulator: ParametricArm,
    ModalSimulator: ParametricModes,
    RodSimulator: ParametricRod,
}
"""The simulators that can take parameters as tensors. Any other, such as a Plant's, is built for each value."""


def parametric_simulator(family: Family, nominal: Simulator) -> ParametricSimulator:
    """Find how far the parameters may go, and return a simulator that follows them that far."""
    stepping, kind = nominal.stepping, KINDS.get(type(nominal))
    if kind is None:
        reason = f"{family.system._class.__name__} has no gradient in its arguments. Draw it, or sweep over it."
        family.refuse_learning(family.names, reason)
        family.remember("checked", lambda: family.narrow(lambda point: family.at(point).build_simulator(stepping)))
        return SeparateSystems(nominal, family)

    def tabulate(point: Point) -> Tables:
        return kind.tables(family.at(point), stepping)

    family.remember("checked", lambda: family.narrow(tabulate))
    with under("equation"):
        tabulation = family.remember(Tabulation, lambda: Tabulation(tabulate, family, Probes(family)))
    try:
        return _tried(kind(family, tabulation, stepping), family)
    except CannotFollow as obstacle:
        family.refuse_learning(family.names, str(obstacle))
        return SeparateSystems(nominal, family, str(obstacle))


def _tried(simulator: ParametricSimulator, family: Family) -> ParametricSimulator:
    """Start one rollout now, so that no update waits for the tables' upload."""
    domain = simulator.stepping.domain
    simulator.for_rollouts(as_batch([family.nominal], domain.device)).reset(domain.tensor(0.0).new_zeros(1, DRAWS))
    return simulator
