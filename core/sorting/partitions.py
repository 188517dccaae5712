"""Partitions that a writer has put in another counter, usually the slice's. The data tell them from slices.

Along kz, energy gathers at the centre and the transform spreads it. Along z it is the other way round.
`RULES` read that evidence, and the first that applies decides.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import Encoding, Limit
from aloha_mri.mrd.layout import FRAME_COUNTERS, changed
from aloha_mri.sorting.centre import OVERSHOOT
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.spool import Key, Lines, Spool
from aloha_mri.sorting.steps import STEPS, signed

FEWEST_PARTITIONS = 3  # Pulseq's 2-D scans claim two
_LINES = 8  # the brightest, which are compared
_MOST_SLABS = 4  # that are read
_EVEN = 0.6  # of the planes share the energy, in a stack that has no echo


class Meaning(Enum):
    PARTITIONS = auto()
    IMAGES = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Stack:
    """The planes that one counter tells apart."""

    samples: Array  # (plane, sample)
    size: int  # the header's matrix along z
    announced: int  # planes, by the header's limits
    apart: bool  # whether their readouts state different positions
    first: int = 0  # the counter of the first plane

    @property
    def energy(self) -> Array:
        return np.asarray(np.square(np.abs(self.samples)).sum(axis=1))

    @property
    def spread(self) -> float:
        return spread(self.energy)

    @property
    def spread_once_transformed(self) -> float:
        return spread(np.square(np.abs(np.fft.fft(self.samples, axis=0))).sum(axis=1))

    @property
    def complete(self) -> bool:
        return len(self.samples) >= self.announced

    @property
    def fits(self) -> bool:
        """Whether the planes can be the partitions of one volume."""
        return self.size / 2 < self.announced and max(self.announced, len(self.samples)) <= OVERSHOOT * self.size

    @property
    def gathered(self) -> bool:
        """As along kz. Stated positions speak for slices, so they raise the bar."""
        least_gain = 2 if self.apart else 1.3
        return self.spread_once_transformed > least_gain * self.spread and not is_even(self.energy)

    @property
    def peaks_at_the_centre(self) -> bool:
        """Partial Fourier leaves out the first or the last partitions."""
        centres = (self.size // 2 if self.first >= 0 else 0) - self.first, self.announced - (self.size + 1) // 2
        return any(abs(int(self.energy.argmax()) - centre) <= self.size // 16 + 1 for centre in centres)


def spread(energy: Array) -> float:
    """How many planes share the energy, in effect."""
    return float(energy.sum() ** 2 / np.square(energy).sum()) if energy.any() else float(len(energy))


def is_even(energy: Array) -> bool:
    return spread(energy) > _EVEN * len(energy)


def an_echo_at_the_centre(stack: Stack) -> Meaning | None:
    """One bright slice alone looks just like an echo."""
    if stack.apart and stack.spread < 1.3:
        return None
    return Meaning.PARTITIONS if stack.gathered and stack.fits and stack.peaks_at_the_centre else None


def neighbours_look_alike(stack: Stack) -> Meaning | None:
    alike = np.vdot(stack.samples[:-1], stack.samples[1:]).real > 0.5 * stack.energy[1:].sum()
    return Meaning.IMAGES if alike and stack.spread > 1.2 * stack.spread_once_transformed else None


def no_echo_in_a_whole_stack(stack: Stack) -> Meaning | None:
    """Only positions can vouch for planes whose energy gathers off the centre."""
    peaks_elsewhere = not stack.peaks_at_the_centre and (stack.apart or not stack.gathered)
    return Meaning.IMAGES if stack.complete and (is_even(stack.energy) or peaks_elsewhere) else None


RULES: tuple[Callable[[Stack], Meaning | None], ...] = (
    an_echo_at_the_centre,
    neighbours_look_alike,
    no_echo_in_a_whole_stack,
)


def meaning_of(stack: Stack) -> Meaning:
    return next((meaning for rule in RULES if (meaning := rule(stack))), Meaning.UNKNOWN)


def suspect_counter(encoding: Encoding) -> str | None:
    """The counter that may hold the header's partitions, should the readouts have none."""
    size, limits = encoding.encoded.matrix[0], encoding.limits
    if size < FEWEST_PARTITIONS:
        return None
    if "slice" in limits and size / 2 < limits["slice"].count <= OVERSHOOT * size:
        return "slice"
    as_many = (name for name in FRAME_COUNTERS if name in limits and limits[name].count == size)
    return next(as_many, "slice")


def telling_counter(keys: Collection[Key], suspect: str) -> str:
    """The header's suspect, unless only other counters tell these images apart."""
    return next((name for name in (suspect, *FRAME_COUNTERS) if len({getattr(key, name) for key in keys}) > 1), suspect)


def in_order(keys: Iterable[Key], counter: str) -> list[Key]:
    return sorted(keys, key=lambda key: signed(getattr(key, counter)))


def read_stack(images: Mapping[Key, Lines], counter: str, encoding: Encoding, spool: Spool) -> Stack | None:
    """The first stack of these images, or None if the counter does not make one."""
    size, limit = encoding.encoded.matrix[0], encoding.limits.get(counter)
    first = min(images)
    keys = in_order((key for key in images if key._replace(**{counter: getattr(first, counter)}) == first), counter)
    planes = [images[key] for key in keys[: _MOST_SLABS * size]]
    announced = limit.count if limit and limit.count > 1 else size
    if len(planes) == 1 and not (limit and limit.count > 1):
        return None
    inventories = [Inventory.of(spool, [lines], encoding) for lines in planes]
    fullest = max(inventories, key=lambda inventory: inventory.energy.sum())
    brightest = fullest.steps[np.argsort(fullest.energy)[-_LINES:], 1].tolist()
    shape = fullest.coils, int(fullest.heads["number_of_samples"].max())
    samples = np.zeros((len(planes), len(brightest), *shape), np.complex128)
    for plane, lines, inventory in zip(samples, planes, inventories, strict=True):
        for line, step in zip(spool.read(lines), inventory.steps[:, 1].tolist(), strict=True):
            if step in brightest and line.data.shape == shape:
                plane[brightest.index(step)] = line.data
    positions = {inventory.heads["position"][0].tobytes() for inventory in inventories}
    start = signed(getattr(keys[0], counter))
    stack = Stack(samples.reshape(len(planes), -1), size, announced, len(positions) > 1, start)
    # Where the header gives no cause to suspect this counter, the data must.
    return stack if (stack.fits and counter == suspect_counter(encoding)) or stack.gathered else None


def as_partition(line: Acquisition, counter: str, position: Array) -> Acquisition:
    """`position` is the slab's."""
    head = changed(line.head, position=position)
    head["idx"][STEPS[0]], head["idx"][counter] = line.counter(counter), 0
    return replace(line, head=head)


def limits_for(meaning: Meaning, counter: str, encoding: Encoding) -> Encoding:
    """The header's encoding, as it should have been written."""
    limits = dict(encoding.limits)
    limits.pop(STEPS[0], None)
    if meaning is not Meaning.PARTITIONS:
        limits[STEPS[0]] = Limit(0, 0, 0)
    elif limit := limits.pop(counter, None):
        limits[STEPS[0]] = limit._replace(centre=limit.minimum + encoding.encoded.matrix[0] // 2)
    return replace(encoding, limits=limits)
