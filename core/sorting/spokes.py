"""Counts the readouts of a scan that runs on and on, and cuts it into frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aloha_mri.data.readouts import Readouts, is_imaging
from aloha_mri.mrd import Acquisition, Flag, Header, Notice
from aloha_mri.mrd.layout import END_FLAGS
from aloha_mri.mrd.messages import flag_bits
from aloha_mri.mrd.trajectory import level_of
from aloha_mri.sorting.end_flags import EndMark
from aloha_mri.sorting.lines import Key
from aloha_mri.sorting.references import is_reference_only
from aloha_mri.sorting.steps import STEPS

_REPLACED = ("repetition", "phase", "average")


class SpokeCounter:
    """Each readout's place among those of its slice, echo and partition, through all frames and averages."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._counts: Counter[tuple[Key, int, float]] = Counter()

    def take(self, line: Acquisition) -> int:
        key = Key.of(line.head)._replace(repetition=0, phase=0)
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
    counter = SpokeCounter(header)
    latest: dict[tuple[int, ...], Readouts] = {}  # by slice

    def numbered(spoke: Readouts) -> Iterator[object]:
        (line,), counters = spoke.lines(), spoke.heads["idx"]
        spoke.heads["flags"] &= ~np.uint64(flag_bits(*END_FLAGS))
        if not is_reference_only(spoke).any():
            if (frame := counter.take(line) // spokes) > 0xFFFF:
                yield Notice("MRD cannot number so many frames, so the rest are left out; raise accumulator.spokes")
                return
            counters["repetition"], counters["phase"], counters["average"] = frame, 0, 0
            key = Key.of(line.head)
            before, latest[key[:3]] = latest.get(key[:3], spoke).relabelled(), spoke
            if before.heads["idx"]["repetition"] < frame and header.encoding(key.space).encoded.matrix[0] <= 1:
                before.heads["flags"] = Flag.LAST_IN_SLICE.bit
                yield EndMark(before)
        yield spoke

    for message in messages:
        if is_imaging(message):
            for at in range(len(message)):
                yield from numbered(message[at : at + 1].relabelled())
        elif not isinstance(message, EndMark):
            yield message
