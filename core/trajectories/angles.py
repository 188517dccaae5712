"""The angles of spokes that store no trajectory. `golden` and `uniform` each have variants, and the data tell which.

A spoke's transform is a projection of the object, so with the right angles, neighbours look alike.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from aloha_mri.data.finding import CHOICE, MARK, WARNING, Findings, Rule
from aloha_mri.fourier import Array

Angles = Literal["golden", "uniform"] | float  # or the degrees from one spoke to the next

SPOKE_ANGLES = Rule(
    "spoke-angles",
    WARNING,
    "taking the spokes as {ordering}, starting along the read direction, and alike in all {images}; the data cannot "
    "tell whether the image is then turned or mirrored, so check that once for this sequence",
    better=0.75,  # of the roughness: what a less usual variant may leave
    wrap=4,  # times the usual difference between neighbours: there the angles wrap
)
SPOKES_MISFIT = Rule(
    "spoke-angles-misfit",
    MARK,
    "the spokes do not look {ordering}; check accumulator.angles",
    roughness=0.5,  # a random order gives 1
    rival=0.6,  # of that roughness, under another usual ordering
    round=0.01,  # projections that vary by less than this share of their energy fit any angles
)
SPOKES_STOP_SHORT = Rule(
    "spokes-stop-short",
    CHOICE,
    "the last spoke is no neighbour of the first, so uniform angles count the header's spokes",
    seam=4,  # times the usual difference between neighbours
)

GOLDEN = 360 / (1 + 5**0.5)  # 111.25 degrees
_SIDE = 16  # samples on each side of the echo: a coarse projection, with little noise
_FEWEST_SPOKES = 20  # with fewer, neighbours differ anyway


class Spokes(NamedTuple):
    projections: Array  # (spoke, coil, position)
    numbers: Array  # their places in the scan
    counters: Array  # their places in their frames
    frames: Array

    def first_frame(self) -> "Spokes":
        return Spokes(*(each[self.frames == self.frames.min()] for each in self))

    def one_for_each_counter(self) -> "Spokes":
        firsts = np.unique(self.counters, return_index=True)[1]
        return Spokes(*(each[firsts] for each in self))

    def joined(self, other: "Spokes") -> "Spokes":
        return Spokes(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Ordering(NamedTuple):
    """How the angle goes on from spoke to spoke."""

    step: float  # degrees
    turn: float = 360  # at which the angles wrap
    restarts: bool = False  # in each frame
    start: float = 0  # the first spoke's degrees past the wrap, as after dummy spokes

    def radians(self, numbers: Array, counters: Array) -> Array:
        """From the first spoke."""
        degrees = (counters if self.restarts else numbers) * self.step
        return np.asarray(np.radians((degrees + self.start) % self.turn - self.start))

    def __str__(self) -> str:
        return f"{self.step:.5g} degrees apart" + ", within half a turn" * (self.turn < 360)


def projection(spoke: Array, centre: int) -> Array:
    """(coil, position), of unit norm. Reversing it gives the opposite spoke's, and a delay does not change it."""
    offsets = np.arange(-_SIDE, _SIDE + 1)
    near = np.pad(spoke.astype(complex), [(0, 0), (_SIDE, _SIDE)])[:, centre : centre + len(offsets)]
    magnitude = np.abs(np.fft.fftshift(np.fft.ifft(near * np.cos(np.pi / 2 * offsets / (_SIDE + 1))), -1))
    return np.asarray(magnitude / (np.linalg.norm(magnitude) or 1), np.float32)


def choose_ordering(
    angles: Angles, spokes: Spokes, counts: Sequence[int], whole: bool, known: Ordering | None
) -> Ordering:
    """The variant that fits best.

    `counts` are what a frame's number of spokes may be. `whole` is False for spokes that start at the centre.
    `known` is the choice for earlier images, which stays unless these spokes clearly speak against it.
    """
    if angles == "uniform" and max(counts) > counts[0] and _stop_short(spokes):
        counts = sorted(counts, reverse=True)
    variants = [ordering for ordering in (known, *_variants(angles, counts, whole)) if ordering]
    best = _smoothest([ordering._replace(restarts=True) for ordering in variants], spokes, whole)
    if angles != "uniform":
        # Roughness cannot tell these apart: restarting makes neighbours of spokes that are close in time.
        running = _smoothest([ordering._replace(restarts=False) for ordering in variants], spokes, whole)
        best = min(running, best, key=lambda ordering: _drift(ordering, spokes, whole))
    return best


def ordering_taken(angles: Angles, ordering: Ordering) -> Findings:
    images = "frames, " * (angles == "uniform") + "slices, echoes and partitions"
    return SPOKE_ANGLES.fire(ordering=ordering, images=images)


def misfit(ordering: Ordering, spokes: Spokes, counts: Sequence[int], whole: bool) -> Findings | None:
    """If neighbours do not look alike, or would far more so under another usual ordering. None if too few tell."""
    if len(spokes.numbers) < _FEWEST_SPOKES:
        return None
    profiles, roughness = spokes.projections, _roughness(ordering, spokes, whole)
    variance = float(np.square(profiles - profiles.mean(axis=0)).sum(axis=(1, 2)).mean())
    rivals = [each._replace(restarts=ordering.restarts) for each in _variants("golden", counts, whole)]
    if ordering.restarts or not np.ptp(spokes.frames):
        rivals += _variants("uniform", counts, whole)
    rule, share = SPOKES_MISFIT, roughness / (2 * variance) if variance > SPOKES_MISFIT.round else 0
    rival = min(_roughness(each, spokes, whole) for each in rivals) / roughness if roughness else 1
    return rule.above(share, rule.roughness, ordering=ordering) or rule.below(rival, rule.rival, ordering=ordering)


def _smoothest(orderings: Sequence[Ordering], spokes: Spokes, whole: bool) -> Ordering:
    """The first, unless a later one is clearly better."""
    if orderings[0].restarts:  # further frames would only repeat its angles
        spokes = spokes.one_for_each_counter()
    wrapped = (_with_its_wrap(ordering, spokes) for ordering in orderings)
    (best, roughness), *others = ((ordering, _roughness(ordering, spokes, whole)) for ordering in wrapped)
    for ordering, score in others:
        if score < SPOKE_ANGLES.better * roughness:
            best, roughness = ordering, score
    return best


def _stop_short(spokes: Spokes) -> bool:
    """Whether the last spoke is no neighbour of the first, either way round, as it would be of uniform ones."""
    profiles = spokes.one_for_each_counter().projections
    if len(profiles) < _FEWEST_SPOKES:
        return False
    seam = min(np.square(profiles[-1] - first).sum() for first in (profiles[0], profiles[0, :, ::-1]))
    usual = np.median(np.square(np.diff(profiles, axis=0)).sum(axis=(1, 2)))
    return bool(SPOKES_STOP_SHORT.above(seam, SPOKES_STOP_SHORT.seam * usual))


def _variants(angles: Angles, counts: Sequence[int], whole: bool) -> Iterator[Ordering]:
    """The most usual first."""
    if angles == "uniform":
        yield from (Ordering(span / count, restarts=True) for count in counts for span in (180, 360)[not whole :])
        return
    steps = (GOLDEN, 180 - GOLDEN, 360 - 2 * GOLDEN) if angles == "golden" else (float(angles),)
    yield from (Ordering(step, turn) for step in steps for turn in (360, 180)[: 1 + whole])


def _with_its_wrap(ordering: Ordering, spokes: Spokes) -> Ordering:
    """Within half a turn, one spoke runs against its neighbour. That is usually the last, against the first."""
    if ordering.turn == 360 or len(spokes.numbers) < _FEWEST_SPOKES:
        return ordering
    degrees = np.degrees(ordering.radians(spokes.numbers, spokes.counters))
    order = np.argsort(degrees, kind="stable")
    profiles, following = spokes.projections[order], spokes.projections[np.roll(order, -1)]
    along, against = (np.square(profiles - other).sum(axis=(1, 2)) for other in (following, following[..., ::-1]))
    gains = along - against
    at = int(gains.argmax())
    if gains[at] - gains[-1] <= SPOKE_ANGLES.wrap * np.median(along):
        return ordering
    return ordering._replace(start=ordering.turn - float(degrees[order[at : at + 2]].mean()))


def _roughness(ordering: Ordering, spokes: Spokes, whole: bool) -> float:
    """The mean squared difference between the projections of neighbouring angles."""
    _, profiles = _in_turn(ordering, spokes, whole)
    return float(np.square(profiles - np.roll(profiles, 1, axis=0)).sum(axis=(1, 2)).mean())


def _drift(ordering: Ordering, spokes: Spokes, whole: bool) -> float:
    """How far the projections of later frames are from the first frame's, interpolated at their angles."""
    later = spokes.frames > spokes.frames.min()
    angles, profiles = _in_turn(ordering, spokes.first_frame(), whole)
    wanted = (ordering.radians(spokes.numbers, spokes.counters)[later] - angles[0]) % (2 * np.pi)
    places = np.interp(wanted, np.append(angles - angles[0], 2 * np.pi), np.arange(len(angles) + 1))
    below, share = places.astype(int), (places % 1)[:, None, None]
    expected = (1 - share) * profiles[below % len(angles)] + share * profiles[(below + 1) % len(angles)]
    return float(np.square(spokes.projections[later] - expected).sum())


def _in_turn(ordering: Ordering, spokes: Spokes, whole: bool) -> tuple[Array, Array]:
    """Rising angles and their projections. A whole spoke also stands for the opposite one."""
    angles, profiles = ordering.radians(spokes.numbers, spokes.counters), spokes.projections
    if whole:
        angles, profiles = np.append(angles, angles + np.pi), np.concatenate([profiles, profiles[..., ::-1]])
    angles = np.round(angles, 6) % np.round(2 * np.pi, 6)
    order = np.argsort(angles, kind="stable")
    return angles[order], profiles[order]
