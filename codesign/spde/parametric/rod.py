"""Steps a Cosserat rod whose rollouts have their own parameters."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from codesign.profiles.parameters import Values
from codesign.spde.equations.cosserat_arm import CosseratArm
from codesign.spde.parametric.arguments import names_used
from codesign.spde.parametric.family import Family
from codesign.spde.parametric.simulator import ParametricSimulator, prefixed, replaced, section
from codesign.spde.parametric.tabulation import Tables, Tabulation
from codesign.spde.rod.simulator import RodSimulator, pace_of, tables_of
from codesign.spde.rod.stated import Stated
from codesign.spde.simulator import Simulator, Stepping


class ParametricRod(ParametricSimulator):
    """A rod's tables are computed in PyTorch, so none is interpolated, however many parameters there are."""

    plain: RodSimulator

    @staticmethod
    def tables(arm: Any, stepping: Stepping) -> Tables:
        pace_of(arm, stepping).substeps(stepping.dt)  # refuses an arm that is not valid
        return {}

    def __init__(self, family: Family, tabulation: Tabulation, stepping: Stepping) -> None:
        super().__init__(family.at({}).build_simulator(stepping))

        def stable() -> int:
            paces = (pace_of(cast(CosseratArm, family.at(point)), stepping) for point in tabulation.valid_points)
            return max(own._replace(slowest=0).substeps(stepping.dt) for own in paces)

        self.plain.substeps = max(self.plain.substeps, family.remember("substeps", stable))
        self.arm = cast(CosseratArm, family.at({}, keeps_text=True))
        self.learned, self.domain = family.learned, stepping.domain.to(stepping.domain.device, torch.float64)
        self.named = sorted(names_used([self.arm.initial, self.arm.tip_load, self.arm.tip_moment], family.names))
        with torch.enable_grad():
            marked = {name: self.domain.tensor([own] * 2).requires_grad_() for name, own in family.nominal.items()}
            tables = {key: own for key, own in self._tables(marked).items() if own.requires_grad}
        self.varying, self.shared_keys = list(tables), {key for key, own in tables.items() if len(own) == 1}

    def _tables(self, values: Values) -> dict[str, Tensor]:
        """All rollouts have the same learned values, so a table that depends on no others has a single row."""
        values = {name: own[:1] if name in self.learned else own for name, own in values.items()}
        return tables_of(self.arm, Stated(self.domain, values))

    def prepare(self, values: Values) -> dict[str, Tensor]:
        tables = self._tables(values)
        tensors = {key: tables[key] for key in self.varying} | prefixed("value", {n: values[n] for n in self.named})
        return {key: own.to(self.stepping.domain.dtype, copy=True).contiguous() for key, own in tensors.items()}

    def bind(self, tensors: Mapping[str, Tensor]) -> Simulator:
        bound = replaced(self.plain, named=section(tensors, "value"))
        bound.adopt(self.arm, {**self.plain.tables, **{key: tensors[key] for key in self.varying}})
        return bound
