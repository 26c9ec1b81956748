"""Export a 2D or 3D design as VTK files, which ParaView opens."""

import re
import tempfile
from pathlib import Path

import meshio
import numpy as np
import torch

from codesign.control.controller import Controller
from codesign.reports.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop
from codesign.space.domain import Domain
from codesign.space.mesh.domain import MeshDomain
from codesign.space.obstructed import is_fluid

FRAMES, ROLLOUTS = 11, 64
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


def hardware_file(controller: Controller) -> dict[str, bytes]:
    """Build hardware.vtu, which has a point for each actuator and each sensor."""
    counts = [len(controller.positions), len(controller.sensor_positions)]
    points = torch.cat([controller.positions, controller.sensor_positions]).numpy()
    arrays = {"is_sensor": np.repeat([0, 1], counts), "number": np.concatenate([np.arange(n) + 1 for n in counts])}
    arrays["zone"] = np.pad(controller.zones, (0, counts[1]))
    return {"hardware.vtu": vtu(points, [("vertex", np.arange(len(points))[:, None])], arrays)}


def field_files(loop: ClosedLoop, seed: int) -> dict[str, bytes]:
    """Build the files that show the fields, and return their content by name.

    fields.vtu has the last state's mean and standard deviation, the footprints and the targets. rollout.pvd lists the
    frames of one rollout.
    """
    scene, domain = Scene(loop, seed, ROLLOUTS), loop.task.domain
    series = {
        f"{name} {label}": (case, field)
        for field, name in enumerate(scene.fields)
        for label, case in zip(("uncontrolled", "controlled"), scene.cases, strict=True)
    }
    last = {f"{name} mean": case.last_states[:, field].mean(0).ravel() for name, (case, field) in series.items()}
    last |= {f"{name} std": case.last_states[:, field].std(0).ravel() for name, (case, field) in series.items()}
    last = _in_the_fluid(domain, last)
    with torch.no_grad():
        shapes = loop.footprints.shapes(loop.design.positions, loop.design.widths[:, None]).numpy()
    last |= {f"footprint {number}": shape for number, shape in enumerate(shapes, start=1)}
    last["is_target"] = 1 * (loop.task.state_cost.nodal.importance > 0).any(0).numpy()
    cells = [_cells(domain)]
    files, entries = {"fields.vtu": vtu(domain.points, cells, last)}, {}
    for number in np.unique(np.linspace(0, len(scene.frames) - 1, FRAMES).round().astype(int)):
        step = scene.frames[number]
        frame = {name: case.states[number, 0, field].ravel() for name, (case, field) in series.items()}
        files[f"rollout/{step}.vtu"] = vtu(domain.points, cells, _in_the_fluid(domain, frame))
        entries[f"rollout/{step}.vtu"] = scene.times[step]
    return files | {"rollout.pvd": collection(entries)}


def collection(times: dict[str, float]) -> bytes:
    """Return the content of a .pvd file that lists those files with their times."""
    entries = [f'<DataSet timestep="{time:.9g}" file="{file}"/>' for file, time in times.items()]
    lines = ['<VTKFile type="Collection" version="0.1">', "<Collection>", *entries, "</Collection>", "</VTKFile>", ""]
    return "\n".join(lines).encode()


def _in_the_fluid(domain: Domain, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Blank the obstacles, in which the scheme keeps values that only serve its differences."""
    is_open = is_fluid(domain).ravel()
    blanked = {name: np.where(is_open, values, np.nan) for name, values in fields.items()}
    return fields if is_open.all() else blanked | {"is_fluid": 1 * is_open}


def _cells(domain: Domain) -> tuple[str, np.ndarray]:
    """Return meshio's name for the domain's cells, and their (cells, corners) node numbers in VTK's order."""
    if isinstance(domain, MeshDomain):
        cells = domain.mesh.cells.copy()
        is_mirrored = np.linalg.det(domain.points[cells[:, 1:]] - domain.points[cells[:, :1]]) < 0
        cells[is_mirrored, :2] = cells[is_mirrored, 1::-1]  # or VTK takes their volume for negative
        return ("triangle" if domain.dims == 2 else "tetra"), cells
    numbers = np.arange(domain.size).reshape(domain.shape)
    corners = CORNERS if domain.dims == 2 else [(*corner, z) for z in (0, 1) for corner in CORNERS]
    columns = [numbers[tuple(slice(1, None) if high else slice(-1) for high in corner)].ravel() for corner in corners]
    return ("quad" if domain.dims == 2 else "hexahedron"), np.stack(columns, axis=1)


def vtu(points: np.ndarray, cells: list[tuple[str, np.ndarray]], arrays: dict[str, np.ndarray]) -> bytes:
    """Return the content of a .vtu file with these points and cells, and with arrays of values at the points."""
    in_space = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    named = {re.sub(r"\W", "_", name): values for name, values in arrays.items()}  # meshio does not escape XML
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file.vtu")
        meshio.vtu.write(str(path), meshio.Mesh(in_space, cells, point_data=named))
        return path.read_bytes()
