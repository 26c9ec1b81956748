"""Figures of a design. They are built without pyplot, so no display or global state is involved."""

from matplotlib.figure import Figure

from codesign.analysis.figures.fields import final_profile, space_time, states_2d
from codesign.analysis.figures.histories import commands, state_cost
from codesign.analysis.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop


def design_figures(scene: Scene) -> dict[str, Figure]:
    return _field_figures(scene) | {"commands": commands(scene), "state_cost": state_cost(scene)}


def snapshot(loop: ClosedLoop, seed: int) -> dict[str, Figure]:
    """The main figures, from few rollouts."""
    return _field_figures(Scene(loop, seed, rollouts=32))


def _field_figures(scene: Scene) -> dict[str, Figure]:
    if scene.domain.dims == 1:
        return {"space_time": space_time(scene), "final_profile": final_profile(scene)}
    return {"states": states_2d(scene)}
