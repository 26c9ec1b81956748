"""Tell the run's own updates from those of a trial in the race."""

from typing import NamedTuple

from codesign.rollouts.streams import Stream
from codesign.rollouts.weighting import COOLING_UPDATES


class Course(NamedTuple):
    """Which noise a sequence of updates meets, and how soon its β cools. The defaults are the run's."""

    stream: Stream = Stream.TRAINING
    first_draw: int = 0
    """The number, within the stream, of the first update's noise."""
    cooling_updates: int = COOLING_UPDATES

    def noise_key(self, seed: int, update: int) -> tuple[int, ...]:
        return seed, self.stream, self.first_draw + update
