"""Tabulate the verdict on each spec, and the comparison with tuned PID loops."""

from codesign.control.units import Units
from codesign.evaluation.field_errors import per_target
from codesign.evaluation.specs import wording
from codesign.evaluation.usual_design.wording import DESIGNS, bought
from codesign.reports import markup
from codesign.reports.entry import Entry
from codesign.runs.record import format_layout


def spec_table(entry: Entry) -> str:
    rows = []
    for name, own in entry.evaluation.get("specs", {}).items():
        found = "\n".join(filter(None, [wording.achieved(own), wording.obstacle(own)]))
        rows.append([name, wording.state(own), wording.asked(own), found, wording.certainty(own)])
    return markup.table(["spec", "verdict", "asked", "found", "how sure"], rows)


def rival_table(entry: Entry) -> str:
    evaluation = entry.evaluation
    if not (rival := evaluation.get("rival")) or "note" in rival:
        return markup.banner("unknown", f"There is no rival, since {rival['note']}") if rival else ""
    designs = {label: rival[key] for key, label in DESIGNS.items() if key in rival} | {"this design": evaluation}
    length, figure = Units.of(evaluation)["x"], "objective" if rival["saves"] == "objective" else "control_cost"
    rows = [
        [
            name,
            *(
                f"{wording.figure_of(own['specs'][name])}, {wording.state(own['specs'][name])}"
                for own in designs.values()
            ),
        ]
        for name in rival["placed"]["specs"]
    ]
    rows += [
        ["RMS error", *(per_target(own["rms_error"], evaluation) for own in designs.values())],
        [
            f"{rival['saves']}, against this design",
            *(_relative(own[figure], evaluation[figure]) for own in designs.values()),
        ],
        ["actuators", *(format_layout(own["positions"], unit=length) for own in designs.values())],
        [
            "sensors",
            *(format_layout(own["sensor_positions"], unit=length) or "all the field" for own in designs.values()),
        ],
    ]
    gains = [markup.banner("unknown", f"What {step} bought: {text}.") for step, text in bought(evaluation).items()]
    return markup.table(["", *designs], rows) + "".join(gains)


def _relative(cost: float, own: float) -> str:
    return f"{cost / own:.1%}" if own > 0 and cost < 1e6 * own else f"{cost:.4g}"
