"""A linear system that another program has assembled into matrices."""

from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from codesign.errors import InputError, require, require_non_negative, require_positive, suggest, under
from codesign.formats.matrices import Dofs
from codesign.inputs.packed import Packed
from codesign.profiles.profile import Profile
from codesign.space.domain import Domain
from codesign.space.grid import as_list
from codesign.space.mesh.domain import MeshDomain
from codesign.space.mesh.triangulation import Triangulation
from codesign.spde.matrices.modal_model import CHECKED, ModalModel, ModalSimulator, Spectrum
from codesign.spde.matrices.storage import dofs_in, pack_dofs, pack_matrix, unpack_matrix
from codesign.spde.matrices.structure import structure_of
from codesign.spde.reduction import Reduction
from codesign.spde.scope import varies
from codesign.spde.simulator import Simulator, Stepping
from codesign.spde.strain import Strain, curvature_on, of_displacements, surface_stretch
from codesign.spde.system import System, Unfilled

DIRECTIONS = ("ux", "uy", "uz", "rx", "ry", "rz")
"""The fields that Abaqus and CalculiX number from 1 to 6."""

Frozen = tuple[tuple[str, str], ...]
"""The entries of packed matrices, in a form that can be hashed."""


class MatrixModel(System):
    """The mass, damping and stiffness matrices of a finite-element model, on the mesh that they were made on.

        order 1:  M z' + K z = f,      order 2:  M z'' + C z' + K z = f

    The forcing is a force per volume, so f at a node is the forcing times that node's volume. A model of second order
    has its fields and then their rates, such as "uz" and "uz_rate". It is simulated in its slowest modes, exactly in
    time. The matrices are read at once, and stored with the run.

    Args:
        mass: M, as a Matrix Market, SciPy .npz, MATLAB .mat, Abaqus .mtx or CalculiX .mas file, or as an array. One
            variable of several is named like model.mat:M. A stored triangle is completed.
        stiffness: K, likewise. Rows that a penalty or a lone diagonal entry fixes are taken out.
        damping: C, likewise; or [a, b] for Rayleigh damping, C = a M + b K.
        order: 1 or 2.
        dofs: The node and the field of each row, as a file or a list of pairs. Abaqus and CalculiX files bring their
            own. Without it, the rows go through the mesh file's nodes in order, and through `fields` at each.
        initial: The first field at t = 0, or a list with each field and then each rate, as profiles.
        fields: Names for a node's unknowns. By default one is "u", and numbered ones are ux, uy, uz, rx, ry and rz.
        modes: How many modes to keep. By default a model of up to 600 states keeps all, and a larger one 200 or, if of
            second order, 50.
        load: A force per volume on the first field, or a list with one per field, as profiles that may use t.
        base_acceleration: The acceleration of the supports along the first field, or a list with one per field, as
            expressions in t. The fields are then measured from the supports. Give 0 for a rotation.

    Example:
        >>> import numpy as np
        >>> from codesign.spde import MatrixModel
        >>> MatrixModel(mass=np.eye(8), stiffness=2 * np.eye(8), order=2, fields=["ux", "uy"]).fields
        ('ux', 'uy', 'ux_rate', 'uy_rate')
    """

    inexact_arguments = ("load", "base_acceleration")
    takes_signals = True

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        damping: Any = None,
        order: int = 1,
        dofs: Any = None,
        initial: Profile | list[Profile] = 0.0,
        fields: list[str] | None = None,
        modes: int | None = None,
        load: Profile | list[Profile] = 0.0,
        base_acceleration: float | str | list[float | str] = 0.0,
    ) -> None:
        require(order in (1, 2), "order", f"must be 1 or 2, not {order!r:.20}.")
        require(damping is None or order == 2, "damping", "belongs to a model of second order. Set order to 2.")
        message = "belongs to a model of second order. Set order to 2."
        require(order == 2 or not any(as_list(base_acceleration)), "base_acceleration", message)
        if modes is not None:
            require(modes % 1 == 0, "modes", f"must be a whole number, not {modes}.")
            require_positive(modes=modes)
        given, self.rayleigh = {"mass": mass, "stiffness": stiffness}, (0.0, 0.0)
        if isinstance(damping, list | tuple) and all(isinstance(own, int | float) for own in damping):
            require(len(damping) == 2, "damping", "must be a matrix, or [a, b] for C = a M + b K.")
            require_non_negative(damping=min(damping))
            self.rayleigh = damping[0], damping[1]
        elif damping is not None:
            given["damping"] = damping
        self.packed: dict[str, Packed] = {}
        for role, value in (given | ({} if dofs is None else {"dofs": dofs})).items():
            with under(role):
                self.packed[role] = pack_dofs(value) if role == "dofs" else pack_matrix(value, role)
        self._init_args |= self.packed  # so that a run needs none of the files
        self.order, self.initial, self.modes, self.load = order, initial, modes, load
        self.base_acceleration, self.has_moving_load = base_acceleration, varies([load, base_acceleration], ())

        self.labels, names = _named(_dofs(_frozen(self.packed)), fields)
        self.fields = (*names, *(f"{name}_rate" for name in names if order == 2))
        self.has_default_forcing, self.is_second_order = len(names) == 1, order == 2

    def reduction(self, domain: Domain) -> Reduction:
        return self._model(domain).reduction

    def with_more_modes(self, reduction: Reduction) -> System:
        arguments: dict[str, Any] = self._init_args | {"modes": CHECKED * reduction.shape[1]}
        return Unfilled(type(self), arguments) if self._names_parameters else type(self)(**arguments)

    def build_simulator(self, stepping: Stepping) -> Simulator:
        model = self._model(stepping.domain)
        require(model.reduction is stepping.reduction, "", "has other modes. Only its damping and load can vary.")
        return ModalSimulator(self, model, stepping)

    def strain(self, domain: Domain) -> Strain | None:
        """Return the stretch of a solid's surface, the curvature of a plate, or the stretch of a sheet."""
        if self.order == 1 or not isinstance(domain, MeshDomain):
            return None
        names, areas = self.fields[: len(self.labels)], domain.volumes
        if domain.dims == 3:
            (reading, areas), read = surface_stretch(domain), [0, 1, 2]
        elif len(names) == 2:
            reading, read = sparse.hstack(domain.scheme.forms.slopes), [0, 1]
        else:
            reading, read = curvature_on(domain), [names.index("uz") if "uz" in names else 0]
        if max(read) >= len(names):
            return None
        chosen = sparse.kron(np.eye(len(names))[read], sparse.eye_array(domain.size))
        return of_displacements(sparse.csr_array(reading @ chosen), areas, np.tile(domain.volumes, len(names)))

    def _model(self, domain: Domain) -> ModalModel:
        if not isinstance(domain, MeshDomain):
            raise InputError("needs the mesh on which its matrices were made. Give that as model.problem.mesh.file.")
        with under("init_args"):
            key = (_frozen(self.packed), self.labels, self.order)
            in_use = (*key, *domain.geometry.file.values(), domain.geometry.scale, domain.geometry.symmetry)
            self._spectrum = _in_use[in_use] = _in_use.get(in_use) or _spectrum(*key, domain.mesh)
            return self._spectrum.model(self.modes)


_in_use: "WeakValueDictionary[Any, Spectrum]" = WeakValueDictionary()
"""The spectra of living models, whose tasks must all get the very same modes, however many others are loaded."""


def _frozen(packed: dict[str, Packed]) -> Frozen:
    return tuple((role, next(iter(own.values()))) for role, own in packed.items())


@lru_cache(maxsize=2)
def _dofs(frozen: Frozen) -> Dofs | None:
    packed = {role: {role: text} for role, text in frozen}
    return dofs_in(packed.get("dofs")) or dofs_in(packed["stiffness"])


@lru_cache(maxsize=2)
def _spectrum(frozen: Frozen, labels: tuple[str, ...], order: int, mesh: Triangulation) -> Spectrum:
    stored = {role: unpack_matrix({role: text}) for role, text in frozen if role != "dofs"}
    return Spectrum(structure_of(stored, _dofs(frozen), list(labels), order, mesh), len(labels), order, mesh.volumes)


@under("fields")
def _named(dofs: Dofs | None, stated: list[str] | None) -> tuple[tuple[str, ...], list[str]]:
    """Return the labels that the table gives a node's unknowns, in the model's order, and the name of each."""
    labels = list(dict.fromkeys(dofs.fields.tolist())) if dofs else list(stated or ["u"])
    names = stated or labels
    if dofs and all(label.lstrip("-").isdecimal() for label in labels):
        labels.sort(key=int)
        numbers = [int(label) - min(int(labels[0]), 1) for label in labels]
        usual = [DIRECTIONS[own] if 0 <= own < len(DIRECTIONS) else f"u{own + 1}" for own in numbers]
        names = stated or (usual if labels[1:] else ["u"])
    elif stated and labels[1:]:
        for label in labels:
            require(label in stated, "", f"lacks '{label}', which dofs names. {suggest(label, stated)}")
        labels = stated
    require(len(names) == len(labels), "", f"has {len(names)} names, but each node has {len(labels)} unknowns.")
    is_valid = len(set(names)) == len(names) and all(name.isidentifier() and name not in set("xyzt") for name in names)
    require(is_valid, "", f"needs distinct names other than x, y, z and t, such as ux, not {', '.join(names):.60}.")
    return tuple(labels), list(names)
