"""The accumulator's state during one scan."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.oversampling import crop_readout
from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import InputError, LimitError
from aloha_mri.mrd import Acquisition, Header, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting import partitions
from aloha_mri.sorting.assembly import Source, assemble, with_reference
from aloha_mri.sorting.end_flags import finished_by
from aloha_mri.sorting.endings import FlagLog
from aloha_mri.sorting.failures import Failures
from aloha_mri.sorting.noncartesian.assembly import OffGridAssembler
from aloha_mri.sorting.noncartesian.numbers import Numbers
from aloha_mri.sorting.noncartesian.tracing import Choices
from aloha_mri.sorting.partitions import Meaning
from aloha_mri.sorting.references import References, is_reference_only
from aloha_mri.sorting.series import FRAME_AXES, Series, Window
from aloha_mri.sorting.spool import Key, Lines, Spool
from aloha_mri.sorting.steps import STEPS
from aloha_mri.sorting.volume import ExpectedVolume

_STACK_WINDOW_BYTES = 1 << 30  # of the frames of a stack off the grid that are solved together
_ENDLESS = 1 << 16


class Rules(NamedTuple):
    joint: bool | None
    window: int
    centres: dict[str, int | None]
    buffer_bytes: int
    crop: bool  # whether a volume may lose its readout oversampling here, so that it is never held with it
    off_grid: Choices
    spokes: int | None  # in each frame, if the scan has been cut into frames
    keeps_spikes: bool


class Collector:
    def __init__(self, header: Header, spool: Spool, rules: Rules) -> None:
        self._header, self._spool, self._rules = header, spool, rules
        self._lines: dict[Key, Lines] = {}
        self._zeros: dict[Key, Lines] = defaultdict(Lines)
        self._unfinished: dict[Key, Lines] = {}
        self._longest: dict[tuple[int, int], Lines] = {}  # by grid
        self._references = References(header)
        self._series: dict[tuple[int, ...], Series] = {}
        self._sent: list[Window] = []
        self._sent_keys: set[Key] = set()
        self._late: set[Key] = set()
        self._broken_off: set[Key] = set()
        self._centres: dict[tuple[int, int], dict[str, int]] = defaultdict(dict)  # by grid
        self._remarks: dict[int, tuple[str, bool]] = {}  # by encoding space: a warning, and whether it is harmless
        self._failures = Failures()
        self._coils = 1
        self._last_offset = 0
        self._last_counters: dict[int, int] = {}  # by measurement
        self._flag_log = FlagLog()
        self._flags_trusted = True
        self._expected: dict[Key, ExpectedVolume] = {}  # at most one
        self._numbers = Numbers(header) if rules.off_grid.angles is not None else None
        self._assemblers: dict[tuple[int, int], OffGridAssembler] = {}  # by grid

    def add(self, line: Acquisition) -> Iterator[object]:
        key, self._last_offset = Key.of(line), self._spool.put(line)
        self._coils = len(line.data)
        number = self._numbers.take(line) if self._numbers and not is_reference_only(line) else 0
        if _is_zero(line):
            if not is_reference_only(line):
                self._zeros[key].add(line, self._last_offset, number)
            return
        self._references.add(key, line, self._last_offset)
        if not is_reference_only(line):
            self._add_imaging(key, line, number)
        self._place_early(key, line)
        if key in self._sent_keys and (not is_reference_only(line) or self._embedded(key)):
            self._late.add(key)
            self._flags_trusted = False
            yield Notice("lines arrived after their image had left; a corrected image follows and replaces it")

    def end_flag(self, line: Acquisition) -> Iterator[object]:
        self._flag_log.add(line, self._last_offset)
        space = int(line.head["encoding_space_ref"])
        if not self._flags_trusted or not any(key.space == space for key in self._unfinished):
            return
        keys = finished_by(line, self._unfinished, self._header.encoding(space))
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
        corrections = [window for window in self._sent if self._late.intersection(window.wanted)]
        for key in sorted(self._unfinished):
            self._finish(key)
        for _, series in sorted(self._series.items()):
            yield from self._send(series.windows(closing=True))
        yield from self._send(corrections)
        self._failures.raise_if_fatal()
        yield from self._flag_log.absent_images(self._lines.keys(), self._header)

    @property
    def empty(self) -> bool:
        return not self._lines and not self._zeros

    def _add_imaging(self, key: Key, line: Acquisition, number: int) -> None:
        if key not in self._lines:
            self._lines[key] = self._unfinished[key] = Lines()
        lines = self._lines[key]
        lines.add(line, self._last_offset, number)
        if len(lines.offsets) > len(self._longest.setdefault(key.grid, lines).offsets):
            self._longest[key.grid] = lines
        # Among lines that arrive out of order, the one flagged "last" is not.
        counter = int(line.head["scan_counter"])
        self._flags_trusted &= counter >= self._last_counters.get(key.measurement, 0)
        self._last_counters[key.measurement] = counter

    def _drop_remainders(self) -> Iterator[Notice]:
        """Of a scan that was cut into frames."""
        for key in [key for key in self._unfinished if key.repetition] if self._rules.spokes else ():
            first, count = self._lines.get(key._replace(repetition=0)), len(self._lines[key].offsets)
            is_last = key._replace(repetition=key.repetition + 1) not in self._lines
            if is_last and first and count + len(self._zeros.get(key, Lines()).offsets) < len(first.offsets):
                del self._unfinished[key]
                yield Notice(f"the last {count} readouts make no whole frame, and are left out", "info")

    def _is_off_grid(self, key: Key) -> bool:
        lines = self._lines[key]
        if lines.paths:
            return lines.on_the_grid(self._header.encoding(key.space)) is None
        return self._rules.off_grid.angles is not None

    def _place_early(self, key: Key, line: Acquisition) -> None:
        """Fill one volume while its lines arrive. Others that are acquired at the same time wait in the spool."""
        encoding = self._header.encoding(key.space)
        if is_reference_only(line) and encoding.calibration in ("separate", "external"):
            return
        if self._numbers or (key in self._lines and not self._lines[key].all_rows):
            self._expected.pop(key, None)
            return
        if not self._expected and key not in self._sent_keys and encoding.encoded.matrix[0] > 1:
            announced = (limit := encoding.limits.get(STEPS[0])) and limit.count > 1
            if announced and 8 * len(line.data) * math.prod(encoding.encoded.matrix) <= self._rules.buffer_bytes:
                self._expected[key] = ExpectedVolume(encoding, line, self._rules.crop)
        if key in self._expected:
            self._expected[key].add(self._last_offset, line)

    def _in_doubt(self, key: Key) -> bool:
        """Whether the image may yet turn out to be one partition of a volume."""
        encoding = self._header.encoding(key.space)
        return bool(partitions.suspect_counter(encoding)) and len(self._lines[key].partitions(encoding)) == 1

    def _settle_partitions(self, space: int) -> None:
        encoding = self._header.encoding(space)
        images = {key: lines for key, lines in self._lines.items() if key.space == space}
        suspect = partitions.suspect_counter(encoding)
        if suspect is None or not all(map(self._in_doubt, images)):
            return
        counter = partitions.telling_counter(images, suspect)
        try:
            stack = partitions.read_stack(images, counter, encoding, self._spool)
        except InputError:  # it is named when its image is built
            meaning = Meaning.UNKNOWN
        else:
            if stack is None:
                return
            meaning = partitions.meaning_of(stack)
        encodings = list(self._header.encodings)
        encodings[space] = partitions.limits_for(meaning, counter, encoding)
        self._header = replace(self._header, encodings=tuple(encodings))
        if meaning is Meaning.UNKNOWN:
            doubt = f"the header has partitions and the data have {counter}s, which may be planes of k-space"
            self._remarks[space] = f"{doubt}; correct the header's matrix or the readouts' counters", False
        elif meaning is Meaning.PARTITIONS:
            self._remarks[space] = f"the {counter} counter holds the partitions of a 3-D scan; following the data", True
            self._collect_again(space, counter)

    def _collect_again(self, space: int, counter: str) -> None:
        """Move a space's readouts, of which none has left yet, from `counter` to the partitions."""
        keys = partitions.in_order((key for key in self._lines if key.space == space), counter)
        position = next(self._spool.read(self._lines[keys[len(keys) // 2]])).head["position"]
        groups = [self._lines.pop(key) for key in keys] + self._references.take(space)
        groups += [self._zeros.pop(key) for key in list(self._zeros) if key.space == space]
        for key in keys:
            del self._unfinished[key]
        self._flag_log.forget(keys)
        arrived = Lines(array("q", sorted(offset for lines in groups for offset in lines.offsets)))
        for line in self._spool.read(arrived):
            list(self.add(partitions.as_partition(line, counter, position)))

    def _finish(self, key: Key) -> Series:
        encoding = self._header.encoding(key.space)
        pattern = self._unfinished.pop(key).pattern(encoding)
        place = key.measurement, key.space, key.slice, key.set
        if place not in self._series:
            counts = {axis: limit.count for axis in FRAME_AXES if (limit := encoding.limits.get(axis))}
            counts |= {"repetition": _ENDLESS} if self._rules.spokes else {}
            self._series[place] = Series(counts, self._window_width(key, encoding), self._rules.joint)
        if self._is_off_grid(key):
            turning = self._rules.off_grid.angles != "uniform" or self._rules.spokes  # from one frame to the next
            paths = frozenset(self._lines[key].paths) or (key.repetition, key.phase) * bool(turning)
            self._series[place].add(key, hash(paths), full=False)
            return self._series[place]
        limit = encoding.limits.get(STEPS[1])
        full = len(pattern) >= (limit.count if limit else encoding.encoded.matrix[1]) and np.ptp(pattern) < len(pattern)
        self._series[place].add(key, hash(pattern.tobytes()), bool(full))
        return self._series[place]

    def _window_width(self, key: Key, encoding: Encoding) -> int:
        lines = self._lines[key]
        is_volume = len(lines.partitions(encoding)) > 1
        if self._is_off_grid(key):
            cells = max(len(lines.offsets) * max(lines.lengths), math.prod(encoding.recon.matrix))
            room = min(self._rules.buffer_bytes, _STACK_WINDOW_BYTES) if is_volume else self._rules.buffer_bytes
            return max(1, min(self._rules.window, room // (8 * self._coils * cells)))
        if is_volume:  # the solver joins frames or partitions, not both
            return 1
        frame_bytes = 8 * self._coils * math.prod(max(1, size) for size in encoding.encoded.matrix[1:])
        return max(1, min(self._rules.window, self._rules.buffer_bytes // frame_bytes))

    def _send(self, windows: Iterable[Window]) -> Iterator[KSpace | Notice]:
        for window in windows:
            self._sent.append(window)
            self._sent_keys |= window.wanted
            try:
                yield self._build(window)
            except (InputError, LimitError) as error:
                yield from self._failures.after_failure(min(window.wanted), error)
            else:
                yield from self._failures.after_success()

    def _embedded(self, key: Key) -> list[Lines]:
        return self._references.embedded(key, self._lines[key])

    def _build(self, window: Window) -> KSpace:
        first, sources = window.keys[0], [self._source(key, key in window.wanted) for key in window.keys]
        if any(map(self._is_off_grid, window.keys)):
            self._expected.pop(first, None)
            buffer = self._assembler(first).assemble(sources, self._rules.keeps_spikes)
        else:
            buffer = self._build_on_the_grid(first, sources)
        remark = self._remarks.get(first.space)
        return buffer.warned(remark[0], reliable=remark[1]) if remark else buffer

    def _assembler(self, key: Key) -> OffGridAssembler:
        if key.grid not in self._assemblers:
            encoding, rules = self._header.encoding(key.space), self._rules
            self._assemblers[key.grid] = OffGridAssembler(
                self._spool, encoding, rules.off_grid, rules.centres[STEPS[0]], rules.buffer_bytes
            )
        return self._assemblers[key.grid]

    def _build_on_the_grid(self, first: Key, sources: list[Source]) -> KSpace:
        encoding, limit = self._header.encoding(first.space), self._rules.buffer_bytes
        centres = self._centres[first.grid], self._rules.centres
        buffer = assemble(
            self._spool,
            sources,
            encoding,
            *centres,
            limit,
            self._rules.crop,
            self._expected.pop(first, None),
            names_epi(self._header, first.space),
            self._rules.keeps_spikes,
        )
        if (buffer.has_gaps or buffer.trains) and (block := self._references.block(first, self._lines[first])):
            buffer = with_reference(buffer, self._spool, block, encoding, limit)
        return buffer if buffer.data.shape[-1] == buffer.mask.shape[-1] else crop_readout(buffer)

    def _source(self, key: Key, wanted: bool) -> Source:
        lines = self._lines[key]
        return Source(
            lines=lines,
            embedded=self._embedded(key),
            wanted=wanted,
            zeros=len(self._zeros[key].offsets) if key in self._zeros else 0,
            closed=self._flag_log.closed(key, lines),
            broken_off=key in self._broken_off,
            longest=self._longest.get(key.grid, lines),
        )


def _is_zero(line: Acquisition) -> bool:
    """One sample settles it for nearly every line."""
    return bool(line.data.size) and not (line.data[0, line.data.shape[1] // 2] or line.data.any())
