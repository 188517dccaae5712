"""Gives readouts the standard counters that tell their images apart, where the scan keeps that elsewhere."""

from collections.abc import Iterator
from dataclasses import replace

from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.diffusion import Diffusion
from aloha_mri.mrd.header import Encoding, Limit
from aloha_mri.mrd.layout import FRAME_COUNTERS, changed
from aloha_mri.sorting.end_flags import EndMark
from aloha_mri.sorting.steps import STEPS, signed

_TELLING_READOUTS = 8  # so many ids in a row, all different, number readouts and not measurements
_MOST_VOLUMES = 1024  # a set's room for diffusion volumes, when the header does not count them


class Labels:
    def __init__(self, header: Header, echoes: int) -> None:
        self._echoes = echoes
        self._diffusion = Diffusion.of(header)
        self._volumes_as_sets = self._diffusion.counter not in ("", *FRAME_COUNTERS)
        self._only_measurement: int | None = None
        # With limits that fit the new counters.
        self.header = replace(header, encodings=tuple(map(self._with_limits, header.encodings)))

    def apply(self, messages: Iterator[object]) -> Iterator[object]:
        for message in self._after_judging_ids(messages):
            if isinstance(message, EndMark):
                yield EndMark(self._relabel(message.line))
            elif isinstance(message, Acquisition) and not message.has(Flag.NOISE):
                yield self._relabel(message)
            else:
                yield message

    def _after_judging_ids(self, messages: Iterator[object]) -> Iterator[object]:
        """Hold the first readout back until another has its measurement id, which is usually the next."""
        held: list[object] = []
        ids: list[int] = []
        for message in messages:
            if isinstance(message, Acquisition) and not message.has(Flag.NOISE):
                ids.append(int(message.head["measurement_uid"]))
            if not ids:
                yield message
                continue
            held.append(message)
            if len(set(ids)) < len(ids):
                break
            if len(ids) == _TELLING_READOUTS:
                self._only_measurement = ids[0]
                break
        yield from held
        yield from messages

    def _relabel(self, line: Acquisition) -> Acquisition:
        if self._echoes == 1 and not self._volumes_as_sets and self._only_measurement is None:
            return line
        head = changed(line.head)
        counters = head["idx"]
        if self._only_measurement is not None:
            head["measurement_uid"] = self._only_measurement
        if self._volumes_as_sets:
            room = self._diffusion.count or _MOST_VOLUMES
            counters["set"] = (line.counter("set") * room + self._diffusion.volume(head)) & 0xFFFF
        if self._echoes > 1:
            step, counters["contrast"] = divmod(signed(line.counter(STEPS[1])), self._echoes)
            counters[STEPS[1]] = step & 0xFFFF
        return replace(line, head=head)

    def _with_limits(self, encoding: Encoding) -> Encoding:
        if not self._volumes_as_sets:
            return encoding
        limits = {name: limit for name, limit in encoding.limits.items() if name != self._diffusion.counter}
        sets = limits.pop("set", Limit(0, 0, None))
        if count := self._diffusion.count:
            limits["set"] = Limit(sets.minimum * count, (sets.maximum + 1) * count - 1, None)
        return replace(encoding, limits=limits)
