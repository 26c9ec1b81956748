"""Put the verdict on a design's stability at the head of its exported files."""

import re
import textwrap
from typing import Any

from codesign.errors import warn
from codesign.evaluation.handover import handover_warnings
from codesign.evaluation.reliance import reliance_warnings
from codesign.evaluation.rival import rival_run
from codesign.evaluation.specs.verdict import verdicts_of_another
from codesign.evaluation.specs.wording import missed
from codesign.evaluation.spillover import modes_record
from codesign.evaluation.stability.record import safety_record, stored_safety
from codesign.evaluation.stability.verdict import unknown
from codesign.evaluation.stability.wording import headline, sentence, stability_warning
from codesign.exports.reduction import Reduced
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.workload import affordable_rollouts

SPELT = {"°C": "degC", "°F": "degF", "°": " degrees", "±": "+-", "²": "^2", "³": "^3", "µ": "u", "μ": "u", "·": " "}


def safety_of(record: dict[str, Any], loop: ClosedLoop | None, seed: int, reduced: Reduced | None) -> dict[str, Any]:
    """Take the verdict from a design.json that describes the exported controller, or else judge that now.

    It gains the `cautions` that wide margins would hide, such as those of a loop that is all but open.
    """
    if not (safety := stored_safety(record)):
        if loop is None:
            safety = unknown("checking it imports this run's own classes. Add --trust for that.")
        elif reduced is not None:
            safety = safety_record(loop, seed, controller=reduced.controller)
        else:
            modes = modes_record(loop, (seed, Stream.EVALUATION, 0), 2) if loop.task.problem.reduction else None
            safety = safety_record(loop, seed, modes=modes)
    if warning := stability_warning(safety):
        warn(warning)
    cautions = [] if loop is None else [*reliance_warnings(loop, seed), *handover_warnings(loop, seed)]
    if names := missed(record):
        cautions.insert(0, _missed_specs(names, reduced))
    for caution in cautions:
        warn(caution)
    return safety | ({"cautions": cautions} if cautions else {})


def _missed_specs(names: list[str], reduced: Reduced | None) -> str:
    if reduced is None:
        return f"the design does NOT meet the spec {', '.join(names)}. Its verdict says what stands in the way."
    return f"the reduced controller does NOT meet the spec {', '.join(names)}. Allow it more with --max-kib."


def specs_of_reduced(record: dict[str, Any], loop: ClosedLoop | None, seed: int, reduced: Reduced) -> dict[str, Any]:
    """Judge a reduced controller by the specs on rollouts, since what the run measured is the trained one's."""
    if loop is None or not loop.task.specs:
        return {}
    run, key = rival_run(loop, reduced.controller), (seed, Stream.TEST, 0)
    rollouts = affordable_rollouts(loop.task.problem)
    return {"specs": verdicts_of_another(loop, run, key, rollouts, record.get("specs", {}))}


def with_verdict(name: str, content: bytes | str, safety: dict[str, Any]) -> bytes | str:
    """Return the content of a C, ONNX or VTK file with the verdict first. Other files stay as they are."""
    text = plain_verdict(safety)
    if isinstance(content, str):
        return f"/* {textwrap.fill(text, 114, subsequent_indent=' * ')} */\n{content}"
    if name.endswith(".vtu"):
        return content.replace(b"<VTKFile", f"<!-- {re.sub('-+', '-', text)} -->\n<VTKFile".encode(), 1)
    if name.endswith(".onnx"):
        import onnx

        model = onnx.load_from_string(content)
        model.doc_string = text
        model.metadata_props.add(key="stability", value=text)
        return model.SerializeToString()
    return content


def plain_verdict(safety: dict[str, Any]) -> str:
    return as_plain_text(" ".join([headline(safety), *map(sentence, safety.get("cautions", ()))]))


def as_plain_text(text: str) -> str:
    """Keep to characters that any program reads, and that cannot end a comment. The text may quote a user's."""
    for sign, spelt in SPELT.items():
        text = text.replace(sign, spelt)
    return re.sub(r"[^\w .,:;()\[\]'%=+/^-]", "_", text, flags=re.ASCII)
