"""EPI's phase-correction lines, which pass the accumulator to reach the epi gadget."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.epi import linear
from aloha_mri.corrections.epi.linear import Phase
from aloha_mri.data.readouts import Readouts
from aloha_mri.mrd import Flag

_PAIRS = 2  # that are kept for a slice: its three lines cancel each other's off-resonance

Pair = tuple[Readouts, Readouts]  # a forward line, and a backward one


class Navigators(NamedTuple):
    readouts: Readouts


class FirstPairs:
    """The first neighbouring lines of each slice that run in opposite directions."""

    def __init__(self) -> None:
        self._last: Readouts | None = None
        self._pairs: dict[tuple[int, int], list[Pair]] = defaultdict(list)

    def add(self, block: Readouts) -> None:
        for line in (block[at : at + 1] for at in range(len(block))):
            last, self._last = self._last, line
            pairs = self._pairs[_location(line)]
            if last is None or _location(last) != _location(line) or len(pairs) == _PAIRS:
                continue
            alike = _shape(last) == _shape(line) and all(_shape(pair[0])[1] == _shape(line)[1] for pair in pairs)
            if alike and last.have(Flag.REVERSE) != line.have(Flag.REVERSE):
                pairs.append((line, last) if last.have(Flag.REVERSE) else (last, line))

    def of(self, location: tuple[int, int]) -> list[Pair]:
        """A slice with none borrows them."""
        others = (pair for (space, _), pairs in self._pairs.items() if space == location[0] for pair in pairs)
        return list(self._pairs.get(location) or others)


def phase_of(pairs: list[Pair], width: int) -> Phase | None:
    """In the samples of a buffer of that width, which may have lost its oversampling since."""
    products = [linear.navigator_product(*(line.loaded().samples[0] for line in pair)) for pair in pairs]
    product = np.sum([each for each in products if len(each) == len(products[0])], axis=0)
    if not (np.any(product) and np.isfinite(product).all()):
        return None
    constant, shift = linear.from_navigators(product)
    return Phase(constant, shift * width / len(product))


def _location(line: Readouts) -> tuple[int, int]:
    return int(line.heads["encoding_space_ref"][0]), int(line.heads["idx"]["slice"][0])


def _shape(line: Readouts) -> tuple[int, int]:
    return int(line.heads["active_channels"][0]), int(line.heads["number_of_samples"][0])
