"""Sorts a scan's readouts by their heads, and says when a buffer's are complete."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_mri.data.finding import NOTE, WARNING, Findings, Rule
from aloha_mri.data.readouts import Readouts
from aloha_mri.data.spool import Spool
from aloha_mri.errors import InputError
from aloha_mri.mrd import Flag, Header
from aloha_mri.mrd.layout import Head
from aloha_mri.mrd.messages import notices
from aloha_mri.sorting import partitions
from aloha_mri.sorting.bucket import Arrival, Bucket, Numbered
from aloha_mri.sorting.checks import ZERO_LINES
from aloha_mri.sorting.end_flags import FlagLog, finished_by
from aloha_mri.sorting.failures import Failure
from aloha_mri.sorting.lines import Key, Lines, readouts_of, records_of, steps_of
from aloha_mri.sorting.references import References, is_reference_only
from aloha_mri.sorting.series import FRAME_AXES, Series, Window
from aloha_mri.sorting.spokes import SpokeCounter
from aloha_mri.sorting.steps import STEPS

LATE_LINES = Rule(
    "late-lines", WARNING, "lines arrived after their image had left; a corrected image follows and replaces it"
)
PARTIAL_FRAME = Rule("partial-frame", NOTE, "the last {value} readouts make no whole frame, and are left out")

_STACK_WINDOW_BYTES = 1 << 30  # of the frames of a non-Cartesian stack that are solved together
_ENDLESS = 1 << 16


@dataclass(frozen=True)
class Grouping:
    """The accumulator's parameters that say which frames share a buffer."""

    joint: bool | None
    window: int
    buffer_bytes: int
    angles: str | float | None
    spokes: int | None  # in each frame, if the scan has been cut into frames
    only: tuple[tuple[str, int], ...] = ()  # the counters of the one image that is wanted


class Sorter:
    def __init__(self, header: Header, grouping: Grouping, on_a_worker: Callable[..., Any]) -> None:
        """`on_a_worker` calls a function that needs samples."""
        self._header, self._grouping, self._on_a_worker = header, grouping, on_a_worker
        self._spool = Spool(b"")
        self._lines: dict[Key, Lines] = {}
        self._zeros: dict[Key, Lines] = defaultdict(Lines)
        self._unfinished: dict[Key, Lines] = {}
        self._longest: dict[tuple[int, int], Lines] = {}  # by grid
        self._references = References(header)
        self._flags = FlagLog()
        self._spokes = SpokeCounter(header) if grouping.angles is not None else None
        self._series: dict[tuple[int, ...], Series] = {}
        self._sent: dict[Key, Window] = {}
        self._late: set[Key] = set()
        self._broken_off: set[Key] = set()
        self._findings: dict[int, Findings] = {}  # by encoding space

    @property
    def empty(self) -> bool:
        return not self._lines and not self._zeros

    def add(self, block: Readouts) -> Iterator[object]:
        self._spool, heads = block.spool, block.heads
        columns = (
            block.are_zero() & ZERO_LINES.is_on,
            block.have(Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING),
            is_reference_only(block),
            heads["scan_counter"],
        )
        for key, record, line, zero, calibrates, only, counter in zip(
            Key.of_each(heads), records_of(block), block.lines(), *(each.tolist() for each in columns), strict=True
        ):
            number = self._spokes.take(line) if self._spokes and not only else 0
            if zero:
                if not only:
                    self._zeros[key].add(record, line, number)
                continue
            if calibrates:
                self._references.add(key, record, line, only)
            if not only:
                if (lines := self._lines.get(key)) is None:
                    lines = self._lines[key] = self._unfinished[key] = Lines()
                lines.add(record, line, number)
                if len(lines) > len(self._longest.setdefault(key.grid, lines)):
                    self._longest[key.grid] = lines
                self._flags.after_readout(key, counter)
            if key in self._sent and (not only or self._embedded(key)):
                self._late.add(key)
                self._flags.trusted = False
                yield from notices(LATE_LINES.fire())

    def end_flag(self, head: Head) -> Iterator[object]:
        self._flags.add(head)
        space = int(head["encoding_space_ref"])
        if not self._flags.trusted or not any(key.space == space for key in self._unfinished):
            return
        keys = finished_by(head, self._unfinished, self._header.encoding(space))
        ready = [key for key in keys if not self._references.awaited(key, self._lines[key]) and not self._in_doubt(key)]
        for series in dict.fromkeys([self._finish(key) for key in ready]):
            yield from self._send(series.windows(closing=False))

    def close(self, interrupted: bool) -> Iterator[object]:
        for space in sorted({key.space for key in self._lines}):
            self._settle_partitions(space)
        for key in self._zeros.keys() - self._lines.keys():  # an image with nothing else comes out black
            self._lines[key] = self._unfinished[key] = self._zeros.pop(key)
        yield from self._drop_remainders()
        self._broken_off = set(self._unfinished) if interrupted else set()
        corrections = dict.fromkeys(window for key, window in self._sent.items() if key in self._late)
        for key in sorted(self._unfinished):
            self._finish(key)
        for _, series in sorted(self._series.items()):
            yield from self._send(series.windows(closing=True))
        yield from self._send(corrections if LATE_LINES.is_on else ())
        yield from notices(self._flags.absent_images(self._lines.keys(), self._header))

    def _drop_remainders(self) -> Iterator[object]:
        """Of a scan that was cut into frames."""
        for key in [key for key in self._unfinished if key.repetition] if self._grouping.spokes else ():
            whole, count = len(self._lines.get(key._replace(repetition=0), ())), len(self._lines[key])
            is_last = key._replace(repetition=key.repetition + 1) not in self._lines
            if found := PARTIAL_FRAME.when(is_last and count + len(self._zeros.get(key, ())) < whole, count, whole):
                del self._unfinished[key]
                yield from notices(found)

    def _is_cartesian(self, key: Key) -> bool:
        lines = self._lines[key]
        if lines.paths:
            return lines.on_the_grid(self._header.encoding(key.space)) is not None
        return self._grouping.angles is None

    def _in_doubt(self, key: Key) -> bool:
        """Whether the image may yet turn out to be one partition of a volume."""
        encoding = self._header.encoding(key.space)
        return bool(partitions.suspect_counter(encoding)) and len(self._lines[key].partitions(encoding)) == 1

    def _settle_partitions(self, space: int) -> None:
        encoding = self._header.encoding(space)
        images = {key: lines for key, lines in self._lines.items() if key.space == space}
        if not all(map(self._in_doubt, images)):
            return
        counter, meaning, self._findings[space] = partitions.judge(images, encoding, self._spool, self._on_a_worker)
        if meaning is not None:
            encodings = list(self._header.encodings)
            encodings[space] = partitions.limits_for(meaning, counter, encoding)
            self._header = replace(self._header, encodings=tuple(encodings))
        if meaning is partitions.Meaning.PARTITIONS:
            self._sort_again(space, counter)

    def _sort_again(self, space: int, counter: str) -> None:
        """Move a space's readouts, of which none has left yet, from `counter` to the partitions."""
        keys = partitions.in_order((key for key in self._lines if key.space == space), counter)
        position = self._lines[keys[len(keys) // 2]].records["head"]["position"][0]
        groups = [self._lines.pop(key) for key in keys] + self._references.take(space)
        groups += [self._zeros.pop(key) for key in list(self._zeros) if key.space == space]
        for key in keys:
            del self._unfinished[key]
        block = readouts_of(groups, self._spool)
        block = block[np.argsort(block.places["offset"])].loaded(samples=False)
        partitions.move_to_partitions(block.heads, counter, position)
        self._flags.forget(keys)
        list(self.add(block))

    def _finish(self, key: Key) -> Series:
        encoding, grouping = self._header.encoding(key.space), self._grouping
        pattern = self._unfinished.pop(key).pattern(encoding)
        place = key.measurement, key.space, key.slice, key.set
        if place not in self._series:
            counts = {axis: limit.count for axis in FRAME_AXES if (limit := encoding.limits.get(axis))}
            counts |= {"repetition": _ENDLESS} if grouping.spokes else {}
            self._series[place] = Series(counts, self._window_width(key), grouping.joint)
        if self._is_cartesian(key):
            limit = encoding.limits.get(STEPS[1])
            announced = limit.count if limit else encoding.encoded.matrix[1]
            sampling, full = hash(pattern.tobytes()), len(pattern) >= announced and np.ptp(pattern) < len(pattern)
        else:
            turning = bool(grouping.angles != "uniform" or grouping.spokes)  # from one frame to the next
            sampling, full = hash(frozenset(self._lines[key].paths) or (key.repetition, key.phase) * turning), False
        self._series[place].add(key, sampling, bool(full))
        return self._series[place]

    def _window_width(self, key: Key) -> int:
        lines, encoding, room = self._lines[key], self._header.encoding(key.space), self._grouping.buffer_bytes
        is_volume = len(lines.partitions(encoding)) > 1
        if not self._is_cartesian(key):
            cells = max(len(lines) * max(lines.lengths), math.prod(encoding.recon.matrix))
            room = min(room, _STACK_WINDOW_BYTES) if is_volume else room
        elif is_volume:  # the solver joins frames or partitions, not both
            return 1
        else:
            cells = math.prod(max(1, size) for size in encoding.encoded.matrix[1:])
        coils = max(1, int(lines.records["head"]["active_channels"][-1]))
        return max(1, min(self._grouping.window, room // (8 * coils * cells)))

    def _send(self, windows: Iterable[Window]) -> Iterator[Bucket | Failure]:
        for window in windows:
            self._sent |= dict.fromkeys(window.wanted, window)
            if not any(key._asdict().items() >= set(self._grouping.only) for key in window.wanted):
                continue
            try:
                yield self._bucket(window)
            except InputError as error:
                yield Failure(min(window.wanted), error)

    def _embedded(self, key: Key) -> list[Lines]:
        return self._references.embedded(key, self._lines[key])

    def _bucket(self, window: Window) -> Bucket:
        first, cartesian = window.keys[0], all(map(self._is_cartesian, window.keys))
        encoding = self._header.encoding(first.space)
        frames = [[self._lines[key], *(self._embedded(key) if cartesian else ())] for key in window.keys]
        groups = [lines for frame in frames for lines in frame]
        steps = steps_of(groups, encoding) if cartesian else np.concatenate([each.steps(encoding) for each in groups])
        block = self._references.block(first, self._lines[first]) if cartesian else None
        return Bucket(
            key=min(window.wanted),
            encoding=encoding,
            lines=Numbered(readouts_of(groups, self._spool), steps),
            frame_of=np.repeat(np.arange(len(frames)), [sum(map(len, frame)) for frame in frames]),
            frames=tuple(self._arrival(key, key in window.wanted) for key in window.keys),
            numbers=None if cartesian else np.concatenate([np.array(lines.numbers, int) for lines in groups]),
            reference=Numbered(readouts_of([block], self._spool), steps_of([block], encoding)) if block else None,
            findings=self._findings.get(first.space, ()) + self._references.findings(first, self._lines[first]),
        )

    def _arrival(self, key: Key, wanted: bool) -> Arrival:
        lines, encoding = self._lines[key], self._header.encoding(key.space)
        return Arrival(
            wanted=wanted,
            readouts=len(lines),
            zeros=len(self._zeros.get(key, ())),
            closed=self._flags.closed(key, lines),
            broken_off=key in self._broken_off,
            order=lines.order(encoding),
            longest=self._longest.get(key.grid, lines).order(encoding),
        )
