"""Steps the soft arm and a model in its modes, when the rollouts have their own parameters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from codesign.profiles.parameters import Values
from codesign.space.domain import CPU, Domain
from codesign.space.sparse_map import Pattern
from codesign.spde.batch_domain import for_batch
from codesign.spde.matrices.modal_model import ModalSimulator
from codesign.spde.parametric.family import Family
from codesign.spde.parametric.simulator import ParametricSimulator, prefixed, replaced, section
from codesign.spde.parametric.tabulation import Tables, Tabulation
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.stepping import elastica


class ParametricArm(ParametricSimulator):
    """All rollouts take the substeps that the most demanding values need."""

    plain: elastica.ElasticaSimulator

    @staticmethod
    def tables(arm: Any, stepping: Stepping) -> Tables:
        tables = elastica.tables_of(arm, stepping.domain.to(CPU, torch.float64))
        elastica.substeps_for(tables, stepping.dt)  # refuses an arm that is too limp
        return tables

    def __init__(self, family: Family, tabulation: Tabulation, stepping: Stepping) -> None:
        points, self.tabulation = tabulation.valid_points, tabulation
        needed = (elastica.substeps_for(tabulation.tabulate(point), stepping.dt) for point in points)
        substeps = family.remember("substeps", lambda: max(needed))
        super().__init__(elastica.ElasticaSimulator(family.at(points[0]), stepping, substeps))
        self.initial, self.works_value_by_value = _initial_of(family), tabulation.is_assembled_for_each_draw
        marked = {
            key: torch.tensor(own, requires_grad=key in tabulation.varying) for key, own in tabulation.first.items()
        }
        with torch.enable_grad():
            self.varying = [key for key, own in self.plain.matrices(marked).items() if own.requires_grad]

    def prepare(self, values: Values) -> dict[str, Tensor]:
        matrices = self.plain.matrices(self.tabulation.of_rollouts(values))
        tensors = {key: matrices[key] for key in self.varying} | prefixed("value", values)
        return {key: own.to(self.stepping.domain.dtype) for key, own in tensors.items()}

    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        own = {key: tensors[key] for key in self.varying}
        return replaced(self.plain, initial=self.initial, domain=_with_values(self.plain.domain, tensors), **own)


class ParametricModes(ParametricSimulator):
    """The modes stay as they are, so only the damping, the load and the start may vary."""

    plain: ModalSimulator

    @staticmethod
    def tables(system: Any, stepping: Stepping) -> Tables:
        own = system.build_simulator(replace(stepping, domain=stepping.domain.to(CPU, torch.float64)))
        return {"offset": own.offset, "step": sparse.csr_array(torch.cat([own.from_state, own.from_force]).numpy().T)}

    def __init__(self, family: Family, tabulation: Tabulation, stepping: Stepping) -> None:
        super().__init__(family.at(tabulation.probes.points[0]).build_simulator(stepping))
        self.tabulation, self.initial = tabulation, _initial_of(family)
        self.works_value_by_value = tabulation.is_assembled_for_each_draw
        self.loads = self.plain.moving_loads_of(family.at({}, keeps_text=True))
        self.pattern = Pattern(tabulation.patterns["step"], stepping.domain.device)

    def prepare(self, values: Values) -> dict[str, Tensor]:
        tables, dtype = self.tabulation.of_rollouts(values), self.stepping.domain.dtype
        return {key: tables[key].to(dtype) for key in self.tabulation.varying} | prefixed("value", values)

    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        bound = replaced(self.plain, offset=tensors.get("offset", self.plain.offset), loads=self.loads)
        bound.named = {name: own[:, None] for name, own in section(tensors, "value").items()}
        if self.initial != self.plain.initial:
            bound.initial, bound.nodal, bound.fixed_start = self.initial, _with_values(bound.nodal, tensors), None
        if "step" in tensors:
            bound.coupling = partial(self.pattern.times, tensors["step"])
        return bound


def _initial_of(family: Family) -> Any:
    """Return the profiles of the start, which still name the parameters."""
    named: Any = family.at({}, keeps_text=True)
    return named.initial


def _with_values(domain: Domain, tensors: Mapping[str, Tensor]) -> Domain:
    return for_batch(domain, {name: own[:, None] for name, own in section(tensors, "value").items()})
