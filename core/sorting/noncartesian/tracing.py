"""Where in the image's k-space each readout ran: by its stored trajectory or the user's angles, and by its delays."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from aloha_mri.corrections.delays import Delays, estimate_delays
from aloha_mri.data.calibration import Calibration
from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.errors import InputError, UnsupportedError, one_line
from aloha_mri.fourier import Array, power_profile
from aloha_mri.mrd import Acquisition, Flag
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.mrd.trajectory import TURNED, path_of
from aloha_mri.sorting.lines import Key
from aloha_mri.sorting.noncartesian.padding import measured_part
from aloha_mri.sorting.steps import STEPS
from aloha_mri.trajectories.angles import Angles, Spokes, choose_ordering, misfit, ordering_taken, projection
from aloha_mri.trajectories.columns import Column
from aloha_mri.trajectories.shapes import Shape, shape_of
from aloha_mri.trajectories.units import Scale, Unit, find_scale, spoke_scale

_MOST_JUDGED = 1024  # readouts from which a trajectory's unit, shape or angles are told
SPOKE_ECHO = Rule(
    "spoke-echo",
    CHOICE,
    "the spokes have their echo at sample {value}, and not where center_sample says; following the data",
    slip=6,  # samples by which the brightest one may miss a spoke's middle, or its start
    clear=4,  # times the median energy along the spokes
)

_Item = TypeVar("_Item")


class Choices(NamedTuple):
    """The accumulator's parameters."""

    angles: Angles | None = None
    unit: Unit | None = None
    third_column: Column | None = None
    matrix: int | None = None
    delays: Literal["auto", "off"] | float | tuple[float, float] = "auto"


class Interleaves(NamedTuple):
    """Those of one buffer."""

    lines: Sequence[Acquisition]
    frames: Array
    partitions: Array
    numbers: Array  # see `SpokeCounter`


class Trajectory(NamedTuple):
    data: list[Array]  # each readout's (coil, sample), in the order of time
    paths: list[Array]  # each readout's (sample, kx and ky), in the image's grid steps
    scale: Scale
    shape: Shape
    delays: Delays | None  # of the first readout, if they were allowed for


def no_trajectory(encoding: EncodingSpace) -> UnsupportedError:
    return UnsupportedError(
        f"the trajectory is '{one_line(encoding.trajectory, 40)}', but readouts store none that can be used; give it "
        "with --trajectory FILE, or for a radial scan set accumulator.angles to golden or uniform"
    )


class Tracer:
    """For one encoding space. Its first buffer settles the unit, so that all images agree."""

    def __init__(self, encoding: EncodingSpace, choices: Choices, grid: Hashable, calibration: Calibration) -> None:
        self._encoding, self._choices, self._grid, self._calibration = encoding, choices, grid, calibration

    def trace(self, readouts: Interleaves) -> Trajectory:
        stored = [path for line in readouts.lines if (path := path_of(line)) is not None]
        if len(stored) == len(readouts.lines):
            paths = [path[:, :2] for path in stored]
            scale = self._calibration.scan.settle(("scale", self._grid), lambda: self._stored_scale(paths, readouts))
            turned = [bool(int(line.head["flags"]) & TURNED) for line in readouts.lines]
        elif self._choices.angles is not None and not stored:
            paths, scale = self._spokes(readouts, self._choices.angles)
            turned = [line.has(Flag.REVERSE) for line in readouts.lines]
        else:
            raise InputError("some readouts of an image store a trajectory and some none, or NaN; store it with each")
        data = [line.data for line in readouts.lines]
        for at, back in enumerate(turned):
            kept, order = measured_part(data[at]), slice(None, None, -1 if back else 1)
            data[at], paths[at] = data[at][:, kept][:, order], paths[at][kept][order] * scale.factors
        shape = shape_of(_some(paths))
        delays = self._delays(data, paths, readouts, shape)
        for at, own in enumerate(delays):
            if own:
                data[at] = data[at] / np.complex64(own.phase(paths[at][-1] - paths[at][0]))
                paths[at] = own.applied(paths[at])
        return Trajectory(data, paths, scale, shape, delays[0])

    def _stored_scale(self, paths: list[Array], readouts: Interleaves) -> Scale:
        judged = _some(paths)
        spreads = np.linalg.svd(np.concatenate(judged), compute_uv=False)
        if spreads[1] < 1e-4 * spreads[0] and len(paths) > 1:
            raise InputError("the trajectory has all readouts on one line of k-space; store each one's own kx and ky")
        return find_scale(judged, self._encoding, self._choices.unit, self._choices.matrix, _in_a_plane(readouts))

    def _spokes(self, readouts: Interleaves, angles: Angles) -> tuple[list[Array], Scale]:
        """Paths in samples. A positive step turns from the read direction towards the phase direction."""
        lengths = {line.data.shape[1] for line in readouts.lines}
        if len(lengths) > 1:
            raise InputError("the spokes of one image differ in length; give their trajectory with --trajectory FILE")
        (length,), bright = lengths, _brightest_partition(readouts)
        centre = _echo(_some([readouts.lines[index] for index in bright]))
        numbers, counters = _places(readouts)
        judged = bright[:_MOST_JUDGED]
        projections = np.array([projection(readouts.lines[index].data, centre) for index in judged])
        spokes = Spokes(projections, numbers[judged], counters[judged], readouts.frames[judged])
        counts, whole = self._counts(counters), centre > SPOKE_ECHO.slip
        evidence = self._after_first_frame(spokes, readouts.lines[judged[0]])
        earlier, doubts = self._calibration.scan.get(("angles", self._grid), (None, ()))
        ordering = choose_ordering(angles, evidence, counts, whole, earlier)
        if (found := misfit(ordering, spokes, counts, whole)) is not None:
            doubts = found
        self._calibration.scan.put(("angles", self._grid), (ordering, doubts))
        along, radians = np.arange(length) - centre, ordering.radians(numbers, counters)
        paths = [np.outer(along, (np.cos(angle), np.sin(angle))) for angle in radians.tolist()]
        # Writers differ by a sample on where the middle of a whole spoke is, and that must not scale the image.
        reach = length / 2 if abs(centre - length / 2) <= 1 else max(centre, length - centre)
        own = partial(spoke_scale, reach, self._encoding, self._choices.matrix, _in_a_plane(readouts))
        scale = self._calibration.scan.settle(("scale", self._grid), own)
        return paths, scale.found(*ordering_taken(angles, ordering), *doubts)

    def _after_first_frame(self, spokes: Spokes, line: Acquisition) -> Spokes:
        """Only beside an earlier frame of their slice do spokes show whether the angles start anew."""
        place = "first frame", Key.of(line.head)._replace(repetition=0, phase=0), len(line.data)
        first: Spokes | None = self._calibration.slice.get(place)
        if first:
            return first.joined(spokes._replace(frames=spokes.frames + first.frames[0] + 1))
        self._calibration.slice.put(place, spokes.first_frame())
        return spokes

    def _counts(self, counters: Array) -> list[int]:
        """How many spokes a whole frame may have."""
        limit, seen = self._encoding.limits.get(STEPS[1]), int(counters.max()) + 1
        return [seen] + ([limit.maximum + 1] if limit and limit.maximum >= seen else [])

    def _delays(
        self, data: list[Array], paths: list[Array], readouts: Interleaves, shape: Shape
    ) -> list[Delays | None]:
        """Each readout's. Those of a train of echoes differ, since each follows other gradients."""
        if not isinstance(self._choices.delays, str):
            return [Delays(*np.broadcast_to(self._choices.delays, 2).tolist())] * len(data)
        if self._choices.delays == "off" or shape != "radial":
            return [None] * len(data)

        def estimate(chosen: Array, expected: Delays | None) -> Delays | None:
            spokes, own = [data[at] for at in chosen], [paths[at] for at in chosen]
            return estimate_delays(spokes, own, readouts.frames[chosen], expected) or expected

        bright = _brightest_partition(readouts)
        shared, echoes = estimate(bright, None), np.array([line.counter("contrast") for line in readouts.lines])
        seen = np.unique(echoes[bright]).tolist()
        by_echo = {echo: estimate(bright[echoes[bright] == echo], shared) for echo in seen if len(seen) > 1}
        return [by_echo.get(echo, shared) for echo in echoes.tolist()]


def _some(items: Sequence[_Item]) -> list[_Item]:
    """Spread over all, but with no period that a stack's partitions could share."""
    chosen = np.unique((np.arange(_MOST_JUDGED) * 0.6180339887 % 1 * len(items)).astype(int))
    return list(items) if len(items) <= _MOST_JUDGED else [items[index] for index in chosen.tolist()]


def _in_a_plane(readouts: Interleaves) -> int:
    """The number of readouts in the first frame and partition."""
    return int(((readouts.frames == readouts.frames[0]) & (readouts.partitions == readouts.partitions[0])).sum())


def _brightest_partition(readouts: Interleaves) -> Array:
    """The indices of its readouts."""
    partitions, which = np.unique(readouts.partitions, return_inverse=True)
    if len(partitions) == 1:
        return np.arange(len(which))
    energy = np.bincount(which, [power_profile(line.data).sum() for line in readouts.lines])
    return np.flatnonzero(which == energy.argmax())


def _echo(spokes: Sequence[Acquisition]) -> int:
    """The sample at k = 0: the header's, the middle or the first, whichever the data bear out."""
    profile = np.sum([power_profile(spoke.data) for spoke in spokes], axis=0)
    peak, stated = int(profile.argmax()), int(spokes[0].head["center_sample"])
    if profile[peak] <= SPOKE_ECHO.clear * np.median(profile):  # as in an empty slice
        return stated if 0 < stated < len(profile) else len(profile) // 2
    found = next((at for at in (stated, len(profile) // 2, 0) if abs(at - peak) <= SPOKE_ECHO.slip), peak)
    return found if SPOKE_ECHO.when(found != stated, found, stated) else stated


def _places(readouts: Interleaves) -> tuple[Array, Array]:
    """Each spoke's place in the scan and in its frame: by the line counters, as far as they tell spokes apart."""
    counters = np.array([line.counter(STEPS[1]) for line in readouts.lines])
    averages = np.array([line.counter("average") for line in readouts.lines])

    def are_distinct(*groups: Array) -> bool:
        return len(np.unique([counters, *groups], axis=1).T) == len(counters)

    if are_distinct(readouts.partitions) and counters.max() >= readouts.numbers.max():
        return counters, counters
    if are_distinct(readouts.partitions, readouts.frames, averages):
        return readouts.numbers, counters
    firsts = np.full(readouts.frames.max() + 1, readouts.numbers.max())
    np.minimum.at(firsts, readouts.frames, readouts.numbers)
    return readouts.numbers, readouts.numbers - firsts[readouts.frames]
