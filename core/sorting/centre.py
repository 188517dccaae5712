"""Which counter of a phase-encode axis lies at k = 0. The header is believed only as far as the data bear it out.

`CANDIDATES` propose centres, and `CHOICES` choose among them. In both, the earlier entry wins.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aloha_mri.data.finding import WARNING, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Limit

CENTRE_FROM_DATA = Rule(
    "centre-from-data",
    WARNING,
    "the header puts the centre of k-space at {axis} {threshold}, the data at {value}; following the data",
    echo_shift=6,  # samples by which a real echo peak misses the centre
    contrast=10,  # an echo peak stands this far above the ends of k-space, in energy
)
OVERSHOOT = 1.125  # scanners acquire a few lines beyond a matrix that is otherwise right


@dataclass(frozen=True)
class Evidence:
    """What the data and the header say about one axis."""

    steps: Array  # the distinct counters, rising
    energy: Array  # of the strongest line at each
    size: int  # the header's matrix
    limit: Limit | None = None
    earlier: int | None = None  # the centre that an earlier buffer of the scan got

    @property
    def first(self) -> int:
        return int(self.steps[0])

    @property
    def last(self) -> int:
        return int(self.steps[-1])

    @property
    def span(self) -> int:
        return self.last - self.first + 1

    @property
    def middle(self) -> int:
        return self.first + self.span // 2

    @property
    def stated(self) -> int:
        """The header's centre."""
        return self.limit.centre if self.limit and self.limit.centre is not None else self.size // 2

    @property
    def peak(self) -> int | None:
        """The echo's counter, if it stands out."""
        if self.energy.max() <= CENTRE_FROM_DATA.contrast * max(self.energy[0], self.energy[-1]):
            return None
        return int(self.steps[np.argmax(self.energy)])

    def grid_for(self, centre: int) -> int:
        return size_for(centre - self.first, self.last - centre + 1, self.size)

    def bears_out(self, centre: int) -> bool:
        """Whether the lines around `centre` are bright enough, as far as one can tell."""
        if self.peak is None:
            return True
        close = np.abs(self.steps - centre) <= max(CENTRE_FROM_DATA.echo_shift, self.span // 32)
        if not close.any():
            return self.first < centre < self.last
        return bool(self.energy[close].max() * CENTRE_FROM_DATA.contrast > self.energy.max())


Choice = Callable[[Evidence], int | None]  # None where it does not apply


def size_for(before: int, from_centre: int, at_least: int) -> int:
    """The smallest grid with that many samples before its centre, and that many from the centre on."""
    return max(at_least, 2 * before, 2 * from_centre - 1)


def as_in_earlier_buffers(axis: Evidence) -> int | None:
    return axis.earlier


def as_stated(axis: Evidence) -> int | None:
    return axis.stated


def zero_of_signed_counters(axis: Evidence) -> int | None:
    return 0 if axis.first < 0 else None


def renumbered(axis: Evidence) -> int | None:
    """The lines that the header announces, counted from another start."""
    strides = set(np.diff(axis.steps[:5]).tolist())
    stride = strides.pop() if len(strides) == 1 else 1
    if axis.limit and 0 <= axis.limit.count - axis.span < stride:
        return axis.stated + axis.first - axis.limit.minimum
    return None


def nearest_to_the_echo_that_fits(axis: Evidence) -> int | None:
    if axis.span > axis.size:
        return None
    lowest, highest = axis.last + 1 - (axis.size + 1) // 2, axis.first + axis.size // 2
    return int(np.clip(axis.middle if axis.peak is None else axis.peak, lowest, highest))


CANDIDATES: tuple[Choice, ...] = (
    as_in_earlier_buffers,
    as_stated,
    zero_of_signed_counters,
    renumbered,
    nearest_to_the_echo_that_fits,
)


def limits_reach_past_the_matrix(axis: Evidence) -> int | None:
    """The header itself announces lines a little beyond its matrix, so they are no sign of a wrong centre."""
    limit = axis.limit
    announced = limit is not None and limit.minimum <= axis.first and axis.last <= limit.maximum
    if announced and axis.span < axis.size and _is_plausible(axis, axis.stated, OVERSHOOT):
        return axis.stated
    return None


def candidate_that_fits(axis: Evidence) -> int | None:
    return _first_plausible(axis, 1)


def candidate_that_nearly_fits(axis: Evidence) -> int | None:
    return _first_plausible(axis, OVERSHOOT)


def middle_of_the_lines(axis: Evidence) -> int | None:
    return axis.middle if axis.bears_out(axis.middle) else None


def echo_peak(axis: Evidence) -> int | None:
    return axis.peak


# One of the last two always applies.
CHOICES: tuple[Choice, ...] = (
    limits_reach_past_the_matrix,
    candidate_that_fits,
    candidate_that_nearly_fits,
    middle_of_the_lines,
    echo_peak,
)


def find_centre(axis: Evidence) -> int:
    if not CENTRE_FROM_DATA.is_on:
        return axis.stated
    return next(centre for rule in CHOICES if (centre := rule(axis)) is not None)


def _first_plausible(axis: Evidence, growth: float) -> int | None:
    centres = (candidate(axis) for candidate in CANDIDATES)
    return next((centre for centre in centres if centre is not None and _is_plausible(axis, centre, growth)), None)


def _is_plausible(axis: Evidence, centre: int, growth: float) -> bool:
    """`growth` is how much larger than the header's matrix the grid may become."""
    return axis.bears_out(centre) and axis.grid_for(centre) <= growth * axis.size
