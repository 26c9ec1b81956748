"""Draw the figures of a design. They are built without pyplot, so they need no display and no global state."""

from matplotlib.figure import Figure

from codesign.reports.figures import arm, arm_in_space
from codesign.reports.figures.fields import final_profile, space_time, states
from codesign.reports.figures.flow import flow_at_three_times, outputs
from codesign.reports.figures.hardware import hardware
from codesign.reports.figures.scene import Scene
from codesign.rollouts.loop import ClosedLoop


def snapshot(loop: ClosedLoop, seed: int) -> dict[str, Figure]:
    """Draw only the figures of the field, from few rollouts, which is quick enough to do during training."""
    scene = Scene(loop, seed, rollouts=32)
    if scene.is_arm_in_space:
        return {"poses": arm_in_space.poses(scene), "hardware": arm_in_space.hardware(scene)}
    if scene.position_parts:
        return {"poses": arm.poses(scene), "space_time": space_time(scene)}
    if scene.is_flow:
        return {"flow": flow_at_three_times(scene)} | ({"outputs": outputs(scene)} if scene.controlled.outputs else {})
    if scene.domain.dims == 1:
        return {"space_time": space_time(scene), "final_profile": final_profile(scene)}
    is_solid = scene.domain.dims == 3 and loop.task.problem.mesh is not None
    return {"states": states(scene)} | ({"hardware": hardware(scene)} if is_solid else {})
