"""End flags, and the buffers that they finish. A flag counts only when the header's limits agree with it."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from aloha_mri.data.finding import WARNING, Finding, Rule
from aloha_mri.data.readouts import Readouts
from aloha_mri.mrd import Flag, Header
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.mrd.layout import FRAME_COUNTERS, Head
from aloha_mri.sorting.lines import Key, Lines

MISSING_IMAGES = Rule(
    "missing-images",
    WARNING,
    "the header announces {threshold} {counter}s, but the scan holds {value}, so the others have no image; it may have "
    "ended early",
)


@dataclass(frozen=True)
class EndMark:
    """Dropped lines that carry an end flag."""

    readouts: Readouts


def finished_by(head: Head, unfinished: Mapping[Key, Lines], encoding: EncodingSpace) -> list[Key]:
    flagged = Key.of(head)

    def is_last(counter: str) -> bool:
        limit = encoding.limits.get(counter)
        return limit is None or getattr(flagged, counter) >= limit.maximum

    # Echoes, phases and sets are acquired within a slice, and often only the last one carries the flag.
    covered = {counter for counter in ("contrast", "phase", "set") if is_last(counter)}
    if not int(head["flags"]) & Flag.LAST_IN_SLICE.bit and is_last("slice"):
        covered.add("slice")
    fixed = [index for index, counter in enumerate(Key._fields) if counter not in covered]
    return sorted(
        key
        for key, lines in unfinished.items()
        if all(key[index] == flagged[index] for index in fixed) and _reaches_limits(lines, encoding)
    )


def _reaches_limits(lines: Lines, encoding: EncodingSpace) -> bool:
    averages, limit = encoding.limits.get("average"), encoding.limits.get("kspace_encode_step_2")
    if averages and lines.averages < averages.count:
        return False
    if len(lines) == 1:  # one line is no image, so the rest are coming in another order
        return False
    partitions = lines.partitions(encoding)
    expected = limit.count if limit else encoding.encoded.matrix[0]
    return bool(partitions[-1] - partitions[0] + 2 * encoding.acceleration[0] - 1 >= expected)


class FlagLog:
    """The end flags that have come, whether or not they released anything."""

    def __init__(self) -> None:
        self.trusted = True
        self._own: Counter[Key] = Counter()
        self._open: dict[tuple[int, ...], set[Key]] = {}  # by slice: the images with readouts since its last flag
        self._last_counters: dict[int, int] = {}  # by measurement
        self._scan_ended = False

    def after_readout(self, key: Key, scan_counter: int) -> None:
        """Among lines that arrive out of order, the one flagged "last" is not."""
        self.trusted &= scan_counter >= self._last_counters.get(key.measurement, 0)
        self._last_counters[key.measurement] = scan_counter
        if key[:3] in self._open:
            self._open[key[:3]].add(key)

    def add(self, head: Head) -> None:
        flags, key = int(head["flags"]), Key.of(head)
        self._scan_ended |= bool(flags & Flag.LAST_IN_MEASUREMENT.bit)
        if flags & (Flag.LAST_IN_SLICE.bit | Flag.LAST_IN_REPETITION.bit):
            self._own[key] += 1
            self._open[key[:3]] = set()

    def forget(self, keys: Collection[Key]) -> None:
        for key in keys:
            self._own.pop(key, None)

    def closed(self, key: Key, lines: Lines) -> bool:
        """A flag that comes again and again, as after each partition, does not tell the end."""
        return self._own[key] <= lines.averages if self._own[key] else key not in self._open.get(key[:3], {key})

    def absent_images(self, keys: Collection[Key], header: Header) -> Iterator[Finding]:
        """What the header announces and the scan never began."""
        for space in sorted({key.space for key in keys}) if not self._scan_ended else ():
            limits = header.encoding(space).limits
            for counter in (name for name in FRAME_COUNTERS if name in limits):
                seen = {getattr(key, counter) for key in keys if key.space == space}
                yield from MISSING_IMAGES.below(len(seen), limits[counter].count, counter=counter)
