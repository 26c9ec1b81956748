"""The versions of what is stored, and the migrations from older ones."""

from typing import Any

CHECKPOINT_FORMAT = 2
"""Of a checkpoint, and of the config.yaml beside it."""
RECORD_FORMAT = 1
"""Of design.json and of exports."""
SECTION = "codesign"
"""The key of our part of a Lightning checkpoint."""


def migrate(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Bring a loaded checkpoint to the current format, in place. Its file is not touched."""
    section = checkpoint[SECTION]
    while section["format_version"] < CHECKPOINT_FORMAT:
        MIGRATIONS[section["format_version"]](checkpoint)
        section["format_version"] += 1
    return checkpoint


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    section = checkpoint[SECTION]
    section["noise_source"] = None  # it was not recorded
    controller = section["controller"]
    shape, like = controller["state_shape"], controller["to_commands"]
    sensors = 0 if controller["probes"] is None else controller["probes"].shape[1]
    controller |= {"is_complex": False, "has_level": False, "linear": None}
    controller |= {"level": like.new_zeros(2, *shape), "sensor_level": like.new_zeros(2, shape[0], sensors)}
    section["start"], model = "drawn", section["config"]["model"]  # a run goes on as it began
    model["policy"]["linear_start"], model["actuators"]["search"], model["optimizer"]["settling"] = False, False, 0.0
    trainer = section["config"].get("trainer", {})
    if not isinstance(trainer.get("limit_train_batches"), int):
        trainer.pop("max_epochs", None)  # its one epoch was endless, so this had no effect


MIGRATIONS = {1: _from_format_1}
