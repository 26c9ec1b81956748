"""The units by which numbers are labelled. Nothing is ever converted."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from codesign.errors import require, suggest

GENERAL = ("x", "t", "command", "reading")
"""What may have a unit in any problem. x stands for all axes, and a reading has its field's unit unless it is given."""
LONGEST = 24


class Units:
    """Words numbers and labels with the units that the user has given, and leaves the others bare."""

    def __init__(self, stated: Mapping[str, str] | None = None) -> None:
        self.stated = dict(stated or {})

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Units":
        """Return the units of a design.json or of an evaluation."""
        return cls(record.get("units"))

    def __getitem__(self, name: str | None) -> str:
        """Return a quantity's unit. The parts of a complex field, such as u.real, have the field's."""
        return self.stated.get((name or "").partition(".")[0], "")

    def time(self, value: float, digits: int = 3) -> str:
        """Write a moment, as in "t = 2.5 s"."""
        return f"t = {with_unit(value, self['t'], digits)}"

    @property
    def frequency(self) -> str:
        """The unit of cycles per unit of time."""
        return {"": "", "s": "Hz", "ms": "kHz"}.get(self["t"], f"1/{self['t']}")

    @property
    def energy(self) -> str:
        """The unit of a command's integral over time."""
        if not (self["command"] and self["t"]):
            return ""
        if self["command"].endswith(per_time := f"/{self['t']}"):
            return self["command"].removesuffix(per_time)
        product = f"{self['command']}·{self['t']}"
        return {"W·s": "J", "kW·s": "kJ"}.get(product, product)

    def of_difference(self, name: str | None) -> str:
        """Return the unit of an error in that quantity."""
        return difference_in(self[name])

    def of_error(self, fields: Iterable[str]) -> str:
        """Return the unit of an error that is taken over those fields. There is none if theirs differ."""
        units = set(map(self.of_difference, fields))
        return units.pop() if len(units) == 1 else ""

    def of_reading(self, field: str) -> str:
        return self["reading"] or self[field]


def difference_in(unit: str) -> str:
    """Return the unit of a difference between two values in that unit."""
    return {"°C": "K", "degC": "K"}.get(unit, unit)


def labelled_with(label: str, unit: str) -> str:
    """Write an axis's or a column's label, as in "time (s)"."""
    return f"{label} ({unit})" if unit else label


def with_unit(number: float | str, unit: str, digits: int = 3) -> str:
    """Write a number, or a text of several, as in "0.5 K"."""
    text = number if isinstance(number, str) else f"{float(f'{number:.{digits}g}'):g}"
    return f"{text}{'' if unit == '°' else ' '}{unit}" if text and unit else text


def listed_with(numbers: Iterable[float], unit: str, digits: int = 4) -> str:
    """Write several numbers, as in "0.2, 0.8 m"."""
    return with_unit(", ".join(f"{number:.{digits}g}" for number in numbers), unit)


def check_units(stated: Mapping[str, Any], names: Collection[str]) -> None:
    """Refuse a unit that is no short text, or that belongs to nothing."""
    known = [*GENERAL, *names]
    for name, unit in stated.items():
        require(name in known, str(name), f"is nothing that has a unit here. {suggest(name, known)}")
        is_label = isinstance(unit, str) and len(unit) <= LONGEST and unit.isprintable()
        require(is_label, name, f"must be a short text such as mm, not {unit!r:.40}.")
