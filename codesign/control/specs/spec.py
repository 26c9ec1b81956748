"""The settings of one specification."""

import math
from dataclasses import dataclass
from typing import Any

from codesign.errors import InputError, require, require_positive
from codesign.space.grid import Region

USUAL_SHARE = 0.95
KINDS = ("settling_time", "overshoot", "spread", "rms", "attenuation", "energy", "power", "gain_margin", "phase_margin")
"""The keys that say what a spec limits. One with none of them bounds its value."""
ON_COMMANDS, MARGINS = ("energy", "power"), ("gain_margin", "phase_margin")
APPLIES = {
    "bound": ("value", "region", "during", "share", "at_most", "at_least"),
    "settling_time": ("value", "region", "during", "share", "at_most", "at_least"),
    "attenuation": ("value", "region", "during", "band"),
    **dict.fromkeys(("overshoot", "spread", "rms"), ("value", "region", "during", "share")),
    **dict.fromkeys(ON_COMMANDS, ("during", "share")),
    "margins": MARGINS,
}
"""The further keys that each kind takes."""


@dataclass
class Spec:
    """One requirement on a design, in the problem's own units.

    Args:
        value: An expression in the fields, their derivatives, x, y, z, t, the signals and the parameters.
        region: Where it applies, as for a target; null is everywhere.
        during: [from, to] in time; null is the start or the end. Either may name parameters, as in landing + 60.
        at_most: The most that the value may be, at every node and step.
        at_least: The least that it may be.
        share: The share of the rollouts that must meet it; null is 0.95.
        settling_time: The time from the start of `during` after which the value must stay within its bounds.
        overshoot: The most by which the value, which is an error, may pass zero.
        spread: The most by which the value may differ across the region at any one time.
        rms: The most that its root mean square over the region and the time may be.
        attenuation: The decibels by which its mean square within `band` must lie below that without control.
        band: The lowest and the highest frequency, in cycles per unit of time.
        energy: The most that the sum of all |commands| may add up to over time. For watts, that is joules.
        power: The most that the sum of all |commands| may be at any one time.
        gain_margin: The factor by which any one actuator's gain may rise or fall before the loop is unstable.
        phase_margin: The same for its phase, in degrees.

    Example:
        >>> from codesign import Spec
        >>> Spec("abs(u - 150)", during=[270, 330], at_most=0.5).kind
        'bound'
    """

    value: str | None = None
    region: Region | None = None
    during: list[float | str | None] | None = None
    at_most: float | None = None
    at_least: float | None = None
    share: float | None = None
    settling_time: float | None = None
    overshoot: float | None = None
    spread: float | None = None
    rms: float | None = None
    attenuation: float | None = None
    band: list[float] | None = None
    energy: float | None = None
    power: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None

    def __post_init__(self) -> None:
        stated = [key for key, value in vars(self).items() if value is not None]
        for key in stated:
            applies = key == self.kind or key in APPLIES[self.kind]
            advice = "Make it a spec of its own." if key in (*KINDS, "at_most", "at_least") else "Drop it."
            require(applies, key, f"does not go with {self.kind}. {advice}")
        require_positive(**{key: getattr(self, key) for key in KINDS if key in stated})
        if "at_most" in APPLIES[self.kind]:
            self._check_bounds()
        needs_value = "value" in APPLIES[self.kind]
        require(self.value or not needs_value, "value", "is missing. Give an expression, such as abs(u - 150).")
        require(
            self.during is None or len(self.during) == 2, "during", "must be [from, to], with null for an open end."
        )
        message = f"is a share, such as 0.95: above 0 and at most 1, not {self.share}."
        require(0 < self.required_share <= 1, "share", message)
        require((self.gain_margin or 2) > 1, "gain_margin", "is a factor, and so above 1. For 6 dB, write 2.")
        require((self.phase_margin or 0) < 180, "phase_margin", "is in degrees, and so under 180.")
        if self.kind == "attenuation":
            is_band = self.band is not None and len(self.band) == 2 and 0 <= self.band[0] < self.band[1]
            require(is_band, "band", "must be the lowest and the highest frequency, as in [50, 70].")

    def _check_bounds(self) -> None:
        if self.at_most is None and self.at_least is None:
            others = "" if self.settling_time else f", or one of {', '.join(KINDS[1:])}"
            raise InputError(f"has no limit. Give at_most or at_least{others}.")
        low, high = self.bounds
        require(low < high, "at_least", f"must be below at_most, which is {high:g}.")

    @property
    def kind(self) -> str:
        kind = next((key for key in KINDS if getattr(self, key) is not None), "bound")
        return "margins" if kind in MARGINS else kind

    @property
    def required_share(self) -> float:
        return USUAL_SHARE if self.share is None else self.share

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the value may be."""
        return -math.inf if self.at_least is None else self.at_least, math.inf if self.at_most is None else self.at_most

    @property
    def limit(self) -> float:
        """The number that names the kind, for a kind that has one."""
        return getattr(self, self.kind)

    @property
    def expressions(self) -> list[Any]:
        return [self.value, *(self.during or ())]
