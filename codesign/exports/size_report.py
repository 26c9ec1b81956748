"""Says in words how a controller was made to fit, and what that costs."""

import math
from typing import Any

from codesign.evaluation.long_run import HORIZONS
from codesign.exports.pruning import LINEAR, NO_NETWORK
from codesign.runs.record import format_objective, format_share

KIB = 1024
WORDS = {
    "states": "{kept} of {trained} states of the estimate",
    "filters": "{kept} of {trained} states of the learned filters",
    "written_memory": "a network that does not write to the memory",
    "units": "{kept} of {trained} units in a layer",
    "weight_bits": "weights of {kept} bits",
    "gain_bits": "gains of {kept} bits",
    "gain_times": "gains at {kept} of {trained} times",
    "shift_times": "feedforward at {kept} of {trained} times",
}
SPECIAL = {("units", LINEAR): "a linear network", ("units", NO_NETWORK): "no network"}


def size_rows(record: dict[str, Any]) -> dict[str, str]:
    """Format the entry `size_limit` of design.json as labelled text."""
    counted = "as an object file" if record["is_compiled"] else "by an estimate, since no compiler could build it"
    size, stack = (in_kib(record[key] * KIB) for key in ("kib", "stack_kib"))
    rows = {"size": f"{size} {counted}; its arrays take at most {stack} of the stack"}
    if "reduced" not in record:
        return rows | {"reduced": "not at all, since the trained controller fits"}
    parts = ", ".join(_in_words(part, *sizes) for part, sizes in record["reduced"].items())
    objectives = [format_objective(record[key]) for key in ("objective", "trained_objective")]
    return rows | {
        "reduced": f"from {in_kib(record['trained_kib'] * KIB)}, to {parts or 'its own tables, stored anew'}",
        "objective": "{}, against {} as trained, on the same {:,} rollouts".format(*objectives, record["rollouts"]),
        "which costs": cost_in_words(record),
    }


def _in_words(part: str, kept: int, trained: int) -> str:
    return SPECIAL.get((part, kept)) or WORDS[part].format(kept=kept, trained=trained)


def cost_in_words(figures: dict[str, Any]) -> str:
    def share(excess: float, error: float | None = None) -> str:
        if not math.isfinite(excess):
            return "a blow-up"
        return f"{format_share(abs(excess), error)} {'less' if round(excess, 4) < 0 else 'more'}"

    cost = share(figures["excess"], figures["excess_stderr"])
    if "long_run_excess" not in figures:
        return cost
    return f"{cost}, and over {HORIZONS} horizons {share(figures['long_run_excess'])}"


def in_kib(size: float) -> str:
    """Round up, so that the figure can be given as the limit."""
    return f"{math.ceil(10 * size / KIB) / 10:g} KiB"
