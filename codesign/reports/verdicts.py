"""Give the verdict on a run's specs and stability, and all warnings about it."""

from codesign.evaluation.gaps import Evaluation
from codesign.evaluation.specs import wording as specs
from codesign.evaluation.stability.wording import headline, is_unstable, sentence, stability_warning
from codesign.reports.entry import Entry
from codesign.runs.record import texts_in


def verdicts_of(entry: Entry) -> list[tuple[str, str]]:
    """Return each banner's style and text. A warning that the evaluation repeats word for word stands once."""
    evaluation = entry.evaluation
    kind = "unstable" if is_unstable(evaluation) else "stable" if evaluation["stability"] else "unknown"
    in_headline = stability_warning(evaluation)
    own = [text for text in dict.fromkeys(entry.warnings) if text != in_headline]
    of_fit = [text for text in texts_in(entry.fitted.get("warnings")) if text not in (in_headline, *own)]
    lines = [*_of_specs(evaluation), (kind, headline(evaluation))]
    lines += [("doubtful", text[0].upper() + text[1:]) for text in own]
    lines += [("doubtful", f"Training warned: {text}") for text in of_fit]
    if "warnings" not in entry.fitted:
        lines.append(("unknown", "Any warnings that training gave are not recorded for this checkpoint."))
    return lines


def _of_specs(evaluation: Evaluation) -> list[tuple[str, str]]:
    if "specs" not in evaluation:
        return []
    is_bad = specs.missed(evaluation) or is_unstable(evaluation)
    return [("unstable" if is_bad else "stable", sentence(specs.headline(evaluation)))]
