"""Calibration lines: merged with their image when embedded, lent to it as a block when separate."""

from collections import defaultdict

import numpy as np

from aloha_mri.data.finding import CHOICE, Findings, Rule
from aloha_mri.data.readouts import Readouts
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.epi import names_epi
from aloha_mri.sorting.lines import Key, Lines

SEPARATE_REFERENCE = Rule(
    "separate-reference",
    CHOICE,
    "the calibration lines repeat imaging lines or differ in length; taking them as a separate reference scan",
)


def is_reference_only(block: Readouts) -> Array:
    return np.asarray(block.have(Flag.CALIBRATION) & ~block.have(Flag.CALIBRATION_AND_IMAGING))


class References:
    def __init__(self, header: Header) -> None:
        self._header = header
        self._only: dict[Key, Lines] = defaultdict(Lines)
        self._blocks: dict[int, dict[Key, Lines]] = defaultdict(lambda: defaultdict(Lines))  # by slice

    def add(self, key: Key, record: bytes, line: Acquisition, reference_only: bool) -> None:
        self._blocks[key.slice][key].add(record, line)
        if reference_only:
            self._only[key].add(record, line)

    def take(self, space: int) -> list[Lines]:
        """Forget an encoding space, and give its calibration-only lines."""
        for blocks in self._blocks.values():
            for key in [key for key in blocks if key.space == space]:
                del blocks[key]
        return [self._only.pop(key) for key in list(self._only) if key.space == space]

    def embedded(self, key: Key, imaging: Lines) -> list[Lines]:
        """The calibration-only lines that are samples of this image."""
        return [self._only[key]] if key in self._only and not self._is_separate(key, imaging) else []

    def block(self, key: Key, imaging: Lines) -> Lines | None:
        """The slice's nearest block, unless the image holds its own."""
        blocks = self._blocks[key.slice]
        if key in blocks and not self._is_separate(key, imaging):
            return None
        fov = self._header.encoding(key.space).encoded.fov[1:]
        usable = (other for other in blocks if self._header.encoding(other.space).encoded.fov[1:] == fov)
        nearest = min(usable, key=lambda other: _distance(other, key), default=None)
        return None if nearest is None else blocks[nearest]

    def awaited(self, key: Key, imaging: Lines) -> bool:
        return self._mode(key) == "separate" and self.block(key, imaging) is None

    def _mode(self, key: Key) -> str:
        return self._header.encoding(key.space).calibration

    def _is_separate(self, key: Key, imaging: Lines) -> bool:
        return self._mode(key) in ("separate", "external") or bool(self.findings(key, imaging))

    def findings(self, key: Key, imaging: Lines) -> Findings:
        if key not in self._only or self._mode(key) in ("separate", "external"):
            return ()
        # With no word from the header: an embedded block never repeats imaging lines, and has their length.
        lines = self._only[key]
        encoding = self._header.encoding(key.space)
        repeats = bool(np.isin(lines.pattern(encoding), imaging.pattern(encoding)).any())
        # Nor can EPI's train hold one, whatever the header says.
        is_said_to_be = self._mode(key) in ("embedded", "interleaved") and not names_epi(self._header, key.space)
        return SEPARATE_REFERENCE.when(not lines.lengths <= imaging.lengths or (repeats and not is_said_to_be))


def _distance(block: Key, image: Key) -> tuple[int, ...]:
    """The image's own measurement comes first, and then what was acquired before it."""
    gaps = (abs(a - b) for a, b in zip(block, image, strict=True))
    return block.measurement != image.measurement, block.repetition > image.repetition, *gaps
