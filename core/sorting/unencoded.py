"""Readouts that are numbered as lines of a grid, but all run through the centre of k-space."""

from collections.abc import Iterator

import numpy as np

from aloha_mri.sorting.inventory import Inventory

_LEAST_LINES = 12
_ALIKE = 0.3  # of the strong readouts' energy, that the weak ones have. Outer lines have a hundredth, or only noise.
_WITH_THE_ECHO, _ECHO_WIDTH = 0.9, 3  # the share of readouts that peak within so many samples of the others


def unencoded_lines(inventory: Inventory) -> Iterator[str]:
    """Converters call a radial scan Cartesian if its sequence does not say otherwise."""
    lines = inventory[inventory.steps[:, 0] == inventory.steps[inventory.energy.argmax(), 0]]  # the central partition
    if len(np.unique(lines.steps[:, 1])) < _LEAST_LINES:
        return
    weak, strong = np.quantile(lines.energy, (0.1, 0.9))
    echo = np.median(lines.peaks)
    if echo and weak > _ALIKE * strong and np.mean(np.abs(lines.peaks - echo) <= _ECHO_WIDTH) >= _WITH_THE_ECHO:
        yield (
            "every readout has the whole echo, as spokes do, so a Cartesian image is wrong;"
            " for a radial scan, set accumulator.angles or give its trajectory"
        )
