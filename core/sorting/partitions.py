"""Partitions that a writer has put in another counter, usually the slice's. The data tell them from slices.

Along kz, energy gathers at the centre and the transform spreads it. Along z it is the other way round.
`VERDICTS` read that evidence, and the first that applies decides.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from aloha_mri.data.finding import MARK, WARNING, Findings, Rule
from aloha_mri.data.spool import Spool
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace, Limit
from aloha_mri.mrd.layout import FRAME_COUNTERS
from aloha_mri.sorting.bucket import Numbered
from aloha_mri.sorting.centre import OVERSHOOT
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.lines import Key, Lines, readouts_of, steps_of
from aloha_mri.sorting.steps import STEPS, signed

PARTITIONS_IN_COUNTER = Rule(
    "partitions-in-counter",
    WARNING,
    "the {counter} counter holds the partitions of a 3-D scan; following the data",
    gain=1.3,  # in the number of planes that share the energy, by a transform across them
    gain_if_apart=2,  # stated positions speak for slices, so they raise the bar
    even=0.6,  # of the planes share the energy, in a stack that has no echo
)
PARTITIONS_UNCLEAR = Rule(
    "partitions-unclear",
    MARK,
    "the header has partitions and the data have {counter}s, which may be planes of k-space; correct the header's "
    "matrix or the readouts' counters",
    likeness=0.5,  # of neighbouring planes, above which they are images
    loss=1.2,  # and the transform must gather their energy by so much
)
FEWEST_PARTITIONS = 3  # Pulseq's 2-D scans claim two
_LINES = 8  # the brightest, which are compared
_MOST_SLABS = 4  # that are read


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
        """As along kz."""
        return self.spread_once_transformed > self.least_gain * self.spread and not is_even(self.energy)

    @property
    def least_gain(self) -> float:
        return float(PARTITIONS_IN_COUNTER.gain_if_apart if self.apart else PARTITIONS_IN_COUNTER.gain)

    @property
    def peaks_at_the_centre(self) -> bool:
        """Partial Fourier leaves out the first or the last partitions."""
        centres = (self.size // 2 if self.first >= 0 else 0) - self.first, self.announced - (self.size + 1) // 2
        return any(abs(int(self.energy.argmax()) - centre) <= self.size // 16 + 1 for centre in centres)


def spread(energy: Array) -> float:
    """How many planes share the energy, in effect."""
    return float(energy.sum() ** 2 / np.square(energy).sum()) if energy.any() else float(len(energy))


def is_even(energy: Array) -> bool:
    return bool(spread(energy) > PARTITIONS_IN_COUNTER.even * len(energy))


def an_echo_at_the_centre(stack: Stack) -> Meaning | None:
    """One bright slice alone looks just like an echo."""
    if stack.apart and stack.spread < PARTITIONS_IN_COUNTER.gain:
        return None
    return Meaning.PARTITIONS if stack.gathered and stack.fits and stack.peaks_at_the_centre else None


def neighbours_look_alike(stack: Stack) -> Meaning | None:
    alike = np.vdot(stack.samples[:-1], stack.samples[1:]).real > PARTITIONS_UNCLEAR.likeness * stack.energy[1:].sum()
    gathers = stack.spread > PARTITIONS_UNCLEAR.loss * stack.spread_once_transformed
    return Meaning.IMAGES if alike and gathers else None


def no_echo_in_a_whole_stack(stack: Stack) -> Meaning | None:
    """Only positions can vouch for planes whose energy gathers off the centre."""
    peaks_elsewhere = not stack.peaks_at_the_centre and (stack.apart or not stack.gathered)
    return Meaning.IMAGES if stack.complete and (is_even(stack.energy) or peaks_elsewhere) else None


VERDICTS: tuple[Callable[[Stack], Meaning | None], ...] = (
    an_echo_at_the_centre,
    neighbours_look_alike,
    no_echo_in_a_whole_stack,
)


def meaning_of(stack: Stack) -> Meaning:
    return next((meaning for rule in VERDICTS if (meaning := rule(stack))), Meaning.UNKNOWN)


def suspect_counter(encoding: EncodingSpace) -> str | None:
    """The counter that may hold the header's partitions, should the readouts have none."""
    size, limits = encoding.encoded.matrix[0], encoding.limits
    if size < FEWEST_PARTITIONS:
        return None
    if "slice" in limits and size / 2 < limits["slice"].count <= OVERSHOOT * size:
        return "slice"
    as_many = (name for name in FRAME_COUNTERS if name in limits and limits[name].count == size)
    return next(as_many, "slice")


def in_order(keys: Iterable[Key], counter: str) -> list[Key]:
    return sorted(keys, key=lambda key: signed(getattr(key, counter)))


def judge(
    images: Mapping[Key, Lines], encoding: EncodingSpace, spool: Spool, on_a_worker: Callable[..., Any]
) -> tuple[str, Meaning | None, Findings]:
    """The counter that tells these images apart, and what it holds: None if it makes no stack."""
    suspect, first = suspect_counter(encoding) or "slice", min(images)
    counter = next(
        (name for name in (suspect, *FRAME_COUNTERS) if len({getattr(k, name) for k in images}) > 1), suspect
    )
    size, limit = encoding.encoded.matrix[0], encoding.limits.get(counter)
    keys = in_order((key for key in images if key._replace(**{counter: getattr(first, counter)}) == first), counter)
    announced = limit.count if limit and limit.count > 1 else 0
    if len(keys) == 1 and not announced:
        return counter, None, ()
    try:
        planes = [[images[key]] for key in keys[: _MOST_SLABS * size]]
        numbered = [Numbered(readouts_of(plane, spool), steps_of(plane, encoding)) for plane in planes]
        samples = on_a_worker(_brightest_lines, numbered)
    except InputError:  # it is named when its image is built
        return counter, Meaning.UNKNOWN, PARTITIONS_UNCLEAR.fire(counter=counter)
    apart = len({plane.readouts.heads["position"][0].tobytes() for plane in numbered}) > 1
    stack = Stack(samples, size, announced or size, apart, signed(getattr(keys[0], counter)))
    # Where the header gives no cause to suspect this counter, the data must.
    if not ((stack.fits and counter == suspect) or stack.gathered):
        return counter, None, ()
    meaning, figures = meaning_of(stack), (stack.spread_once_transformed / stack.spread, stack.least_gain)
    if found := PARTITIONS_IN_COUNTER.when(meaning is Meaning.PARTITIONS, *figures, counter=counter):
        return counter, meaning, found
    found = PARTITIONS_UNCLEAR.when(meaning is not Meaning.IMAGES, counter=counter)
    return counter, Meaning.UNKNOWN if found else Meaning.IMAGES, found


def _brightest_lines(planes: list[Numbered]) -> Array:
    """(plane, sample)"""
    fullest = max(map(Inventory.of, planes), key=lambda inventory: inventory.energy.sum())
    brightest = fullest.steps[np.argsort(fullest.energy)[-_LINES:], 1].tolist()
    shape = fullest.coils, int(fullest.heads["number_of_samples"].max())
    samples = np.zeros((len(planes), len(brightest), *shape), np.complex128)
    for plane, (readouts, steps) in zip(samples, planes, strict=True):
        chosen = np.isin(steps[:, 1], brightest)
        for line, step in zip(readouts[chosen].loaded().samples, steps[chosen, 1].tolist(), strict=True):
            if line.shape == shape:
                plane[brightest.index(step)] = line
    return samples.reshape(len(planes), -1)


def move_to_partitions(heads: Array, counter: str, position: Array) -> None:
    """In place. `position` is the slab's."""
    heads["position"], heads["idx"][STEPS[0]], heads["idx"][counter] = position, heads["idx"][counter], 0


def limits_for(meaning: Meaning, counter: str, encoding: EncodingSpace) -> EncodingSpace:
    """The header's encoding, as it should have been written."""
    limits = dict(encoding.limits)
    limits.pop(STEPS[0], None)
    if meaning is not Meaning.PARTITIONS:
        limits[STEPS[0]] = Limit(0, 0, 0)
    elif limit := limits.pop(counter, None):
        limits[STEPS[0]] = limit._replace(centre=limit.minimum + encoding.encoded.matrix[0] // 2)
    return replace(encoding, limits=limits)
