"""Draw the figures of a design. They are built without pyplot, so they need no display and no global state."""

from matplotlib.figure import Figure

from codesign.reports.figures.arm import poses
from codesign.reports.figures.fields import final_profile, hardware_on_solid, space_time, states
from codesign.reports.figures.histories import commands, signals, state_cost
from codesign.reports.figures.limits import limit_violations
from codesign.reports.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop
from codesign.space.mesh.domain import MeshDomain


def design_figures(scene: Scene) -> dict[str, Figure]:
    """Draw the field, the commands and the state cost, and return the figures by name."""
    figures = _field_figures(scene) | {"commands": commands(scene), "state_cost": state_cost(scene)}
    if scene.task.signals:
        figures["signals"] = signals(scene)
    return figures | ({"limits": limit_violations(scene)} if scene.controlled.violations else {})


def snapshot(loop: ClosedLoop, seed: int) -> dict[str, Figure]:
    """Draw only the figures of the field, from few rollouts, which is quick enough to do during training."""
    return _field_figures(Scene(loop, seed, rollouts=32))


def _field_figures(scene: Scene) -> dict[str, Figure]:
    if scene.position_parts:
        return {"poses": poses(scene), "space_time": space_time(scene)}
    if scene.domain.dims == 1:
        return {"space_time": space_time(scene), "final_profile": final_profile(scene)}
    is_solid = scene.domain.dims == 3 and isinstance(scene.domain, MeshDomain)
    return {"states": states(scene)} | ({"hardware": hardware_on_solid(scene)} if is_solid else {})
