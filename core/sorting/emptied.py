"""Skipped lines that were stored as zeros, and that a transform's rounding has left only nearly so."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aloha_mri.sorting.inventory import Inventory

_REACH = 8  # lines, within which a measured one lies on each side
_EMPTY = 1e-6  # of the energy of those. Noise alone keeps a measured line far above it.
_LEAST_SHARE = 0.2  # of the lines: an object's own nulls are fewer


def emptied_lines(inventory: Inventory) -> Iterator[str]:
    for label, steps in zip(("partitions", "lines"), inventory.steps.T, strict=True):
        energy = np.bincount(np.unique(steps, return_inverse=True)[1], inventory.energy)
        strongest = sliding_window_view(np.pad(energy, _REACH), _REACH).max(axis=1)
        around = np.minimum(strongest[: len(energy)], strongest[_REACH + 1 :])
        if np.mean(energy < _EMPTY * around) >= _LEAST_SHARE:
            yield (
                f"many {label} hold almost nothing, not even noise, so the image may fold over; "
                "if they were skipped, leave them out or make them exactly zero"
            )
