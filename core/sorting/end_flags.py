"""Which buffers an end flag finishes. A flag counts only when the header's limits agree with it."""

from collections.abc import Mapping
from dataclasses import dataclass

from aloha_mri.mrd import Acquisition, Flag
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting.spool import Key, Lines

END_FLAGS = (Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION, Flag.LAST_IN_MEASUREMENT)


@dataclass(frozen=True)
class EndMark:
    """A dropped line that carries an end flag."""

    line: Acquisition


def finished_by(line: Acquisition, unfinished: Mapping[Key, Lines], encoding: Encoding) -> list[Key]:
    flagged = Key.of(line)

    def is_last(counter: str) -> bool:
        limit = encoding.limits.get(counter)
        return limit is None or getattr(flagged, counter) >= limit.maximum

    # Echoes, phases and sets are acquired within a slice, and often only the last one carries the flag.
    covered = {counter for counter in ("contrast", "phase", "set") if is_last(counter)}
    if not line.has(Flag.LAST_IN_SLICE) and is_last("slice"):
        covered.add("slice")
    fixed = [index for index, counter in enumerate(Key._fields) if counter not in covered]
    return sorted(
        key
        for key, lines in unfinished.items()
        if all(key[index] == flagged[index] for index in fixed) and _reaches_limits(lines, encoding)
    )


def _reaches_limits(lines: Lines, encoding: Encoding) -> bool:
    averages, limit = encoding.limits.get("average"), encoding.limits.get("kspace_encode_step_2")
    if averages and len(lines.averages) < averages.count:
        return False
    if len(lines.offsets) == 1:  # one line is no image, so the rest are coming in another order
        return False
    partitions = lines.partitions(encoding)
    expected = limit.count if limit else encoding.encoded.matrix[0]
    return bool(partitions[-1] - partitions[0] + 2 * encoding.acceleration[0] - 1 >= expected)
