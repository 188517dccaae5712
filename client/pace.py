"""Replays readouts as fast as the scanner made them."""

import threading
import time
from collections.abc import Callable, Iterator
from itertools import islice

from aloha_mri.mrd import Acquisition, Flag, Notice, Waveform
from aloha_mri.mrd.layout import TICK_SECONDS
from aloha_mri.readers import ScanFile

_SAMPLE = 64
_LONGEST_PAUSE = 60  # a larger step is another measurement's clock, or midnight


def paced(
    file: ScanFile, tell: Callable[[Notice], None], stopped: threading.Event | None = None
) -> Iterator[Acquisition | Waveform]:
    """`stopped` cuts the pauses short."""
    wait = stopped.wait if stopped else time.sleep
    stamps = {_stamp(line) for line in islice((line for line in file.readouts() if not line.has(Flag.NOISE)), _SAMPLE)}
    repetition = file.header.number("sequenceParameters/TR") / 1000
    if len(stamps) > 1:
        return _wait_between(iter(file), lambda before, line: (_stamp(line) - _stamp(before)) * TICK_SECONDS, wait)
    if repetition > 0:
        tell(Notice(f"the scan has no time stamps; pacing it at one line a TR ({1000 * repetition:g} ms)", "info"))
        return _wait_between(iter(file), lambda before, line: repetition * _starts_a_repetition(before, line), wait)
    tell(Notice("the scan has neither time stamps nor a TR, so it has no pace to keep; sending it at full speed"))
    return iter(file)


def _stamp(line: Acquisition) -> int:
    return int(line.head["acquisition_time_stamp"])


def _starts_a_repetition(before: Acquisition, line: Acquisition) -> bool:
    """The echoes and interleaved slices of one line share a TR."""
    same_line = all(
        before.counter(name) == line.counter(name) for name in ("kspace_encode_step_1", "kspace_encode_step_2")
    )
    return not same_line or all(before.counter(name) == line.counter(name) for name in ("slice", "contrast"))


def _wait_between(
    items: Iterator[Acquisition | Waveform],
    pause: Callable[[Acquisition, Acquisition], float],
    wait: Callable[[float], object],
) -> Iterator[Acquisition | Waveform]:
    due, before = time.monotonic(), None
    for item in items:
        if isinstance(item, Acquisition) and not item.has(Flag.NOISE):
            seconds = pause(before, item) if before else 0
            due, before = due + (seconds if 0 < seconds < _LONGEST_PAUSE else 0), item
            wait(max(0, due - time.monotonic()))
        yield item
