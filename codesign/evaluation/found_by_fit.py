"""Take a large problem's optimum and best layout from what `fit` has found, since finding them again takes long."""

from codesign.evaluation.gaps import Evaluation, is_trusted
from codesign.initialization.galerkin import QUICK_UNKNOWNS
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.checkpoint import LAST, SavedRun
from codesign.runs.record import read_record

GAPS = ("optimum_at_positions", "policy_gap", "policy_gap_stderr", "reduction")
OF_SENSORS = ("full_state_optimum", "baseline_note")


def record_if_large(loop: ClosedLoop, saved: SavedRun) -> Evaluation:
    return record_as_fitted(loop, saved) if loop.task.problem.unknowns > QUICK_UNKNOWNS else {}


def record_as_fitted(loop: ClosedLoop, saved: SavedRun) -> Evaluation:
    """Return the run's design.json if it describes this loop, and else nothing."""
    design, record = loop.design, read_record(saved.folder)
    is_as_fitted = loop.trained is loop and loop.task.problem.rho == saved.config["model"]["problem"]["rho"]
    if not is_as_fitted or not isinstance(record, dict):
        return {}
    hardware = {"positions": design.actuator_layout.tolist(), "sensor_positions": design.sensor_layout.tolist()}
    describes = hardware | {"updates": saved.updates}
    if saved.path != saved.folder / LAST or any(record.get(name) != value for name, value in describes.items()):
        return {}
    return record


def found_by_fit(loop: ClosedLoop, saved: SavedRun, search: bool) -> Evaluation | None:
    """Return what `compare_with_optimum` would, from design.json; or None if that does not hold it for this loop."""
    design, record = loop.design, record_if_large(loop, saved)
    found: Evaluation = {name: record.get(name) for name in GAPS + OF_SENSORS * design.sensors.exist}
    if None in found.values() or None in found["reduction"].values() or not is_trusted(found):
        return None
    if not search:
        return found
    start = record.get("start", {})
    if not (start.get("is_optimal") and len(design.placement.searched) == len(design.layout)):
        return None
    found |= {
        "best_positions": record["positions"],
        "best_objective": found["optimum_at_positions"],
        "search": "the search of fit" + ("" if start["search_is_complete"] else ", stopped early at its work limit"),
        "placement_gap": 0.0,
        "total_gap": found["policy_gap"],
        "total_gap_stderr": found["policy_gap_stderr"],
    }
    if design.sensors.exist:
        found |= {"best_sensor_positions": record["sensor_positions"]}
        found |= {"sensor_placement_gap": 0.0, "actuator_placement_gap": 0.0}
    return found
