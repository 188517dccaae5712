"""Gives readouts the standard counters that tell their images apart, where the scan keeps that elsewhere."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.data.readouts import Readouts, is_imaging
from aloha_mri.mrd import Header
from aloha_mri.mrd.diffusion import Diffusion
from aloha_mri.mrd.header import EncodingSpace, Limit
from aloha_mri.mrd.layout import FRAME_COUNTERS
from aloha_mri.mrd.messages import notices
from aloha_mri.sorting.end_flags import EndMark
from aloha_mri.sorting.steps import STEPS, signed

RUNNING_IDS = Rule(
    "running-ids", CHOICE, "the first readouts all have different measurement ids; taking them as one scan", readouts=8
)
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
                yield EndMark(self._relabel(message.readouts))
            else:
                yield self._relabel(message) if is_imaging(message) else message

    def _after_judging_ids(self, messages: Iterator[object]) -> Iterator[object]:
        """Hold the first readout back until another has its measurement id, which is usually the next."""
        held: list[object] = []
        ids: list[int] = []
        for message in messages:
            if is_imaging(message):
                ids = (ids + message.heads["measurement_uid"].tolist())[: RUNNING_IDS.readouts]
            if not ids:
                yield message
                continue
            held.append(message)
            if len(set(ids)) < len(ids) or len(ids) == RUNNING_IDS.readouts:
                break
        if found := RUNNING_IDS.when(len(set(ids)) == RUNNING_IDS.readouts, len(ids), RUNNING_IDS.readouts):
            self._only_measurement = ids[0]
            yield from notices(found)
        yield from held
        yield from messages

    def _relabel(self, block: Readouts) -> Readouts:
        if self._echoes == 1 and not self._volumes_as_sets and self._only_measurement is None:
            return block
        block = block.relabelled()
        counters = block.heads["idx"]
        if self._only_measurement is not None:
            block.heads["measurement_uid"] = self._only_measurement
        if self._volumes_as_sets:
            volumes = np.array([self._diffusion.volume(head) for head in block.heads])
            counters["set"] = (
                counters["set"].astype(int) * (self._diffusion.count or _MOST_VOLUMES) + volumes
            ) & 0xFFFF
        if self._echoes > 1:
            steps, counters["contrast"] = divmod(signed(counters[STEPS[1]].astype(int)), self._echoes)
            counters[STEPS[1]] = steps & 0xFFFF
        return block

    def _with_limits(self, encoding: EncodingSpace) -> EncodingSpace:
        if not self._volumes_as_sets:
            return encoding
        limits = {name: limit for name, limit in encoding.limits.items() if name != self._diffusion.counter}
        sets = limits.pop("set", Limit(0, 0, None))
        if count := self._diffusion.count:
            limits["set"] = Limit(sets.minimum * count, (sets.maximum + 1) * count - 1, None)
        return replace(encoding, limits=limits)
