"""Counts the readouts of a scan that runs on and on, and cuts it into frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from aloha_mri.mrd import Acquisition, Flag, Header, Notice
from aloha_mri.mrd.layout import changed
from aloha_mri.mrd.messages import flag_bits
from aloha_mri.mrd.trajectory import level_of
from aloha_mri.sorting.end_flags import END_FLAGS, EndMark
from aloha_mri.sorting.references import is_reference_only
from aloha_mri.sorting.spool import Key
from aloha_mri.sorting.steps import STEPS

_REPLACED = ("repetition", "phase", "average")


class Numbers:
    """Each readout's place among those of its slice, echo and partition, through all frames and averages."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._counts: Counter[tuple[Key, int, float]] = Counter()

    def take(self, line: Acquisition) -> int:
        key = Key.of(line)._replace(repetition=0, phase=0)
        is_stack = self._header.encoding(key.space).encoded.matrix[0] > 1
        place = key, line.counter(STEPS[0]), float(f"{level_of(line):.3g}") if is_stack else 0.0
        self._counts[place] += 1
        return self._counts[place] - 1


def without_frames(header: Header) -> Header:
    """With no limits for the counters that `cut` replaces."""
    encodings = (
        replace(encoding, limits={name: limit for name, limit in encoding.limits.items() if name not in _REPLACED})
        for encoding in header.encodings
    )
    return replace(header, encodings=tuple(encodings))


def cut(messages: Iterator[object], header: Header, spokes: int) -> Iterator[object]:
    """Number the repetitions anew, with so many readouts each. A 2-D frame ends when the next begins."""
    numbers = Numbers(header)
    latest: dict[tuple[int, ...], Acquisition] = {}  # by slice
    for message in messages:
        if isinstance(message, EndMark):
            continue
        if not isinstance(message, Acquisition) or message.has(Flag.NOISE):
            yield message
            continue
        head = changed(message.head, flags=int(message.head["flags"]) & ~flag_bits(*END_FLAGS))
        line = replace(message, head=head)
        if not is_reference_only(line):
            frame = numbers.take(line) // spokes
            if frame > 0xFFFF:
                yield Notice("MRD cannot number so many frames, so the rest are left out; raise accumulator.spokes")
                continue
            head["idx"]["repetition"], head["idx"]["phase"], head["idx"]["average"] = frame, 0, 0
            key = Key.of(line)
            before = latest.get(key[:3], line)
            if before.counter("repetition") < frame and header.encoding(key.space).encoded.matrix[0] <= 1:
                yield EndMark(replace(before, head=changed(before.head, flags=Flag.LAST_IN_SLICE.bit)))
            latest[key[:3]] = line
        yield line
