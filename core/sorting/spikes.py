"""Lines in which a spike outshines the echo. Left in, they would pass for the centre of k-space."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting.centre import CENTRE_FROM_DATA
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.steps import STEPS

_NEIGHBOURS = 2  # on each side
_LONE = 20  # a spike's line over its neighbours, in energy. An echo rises and falls over several lines.
_OUTSHINES = 1.5  # tagging has side peaks as bright as each other


def spiked(inventory: Inventory, frame_of: Array, encoding: Encoding) -> Array:
    """For each readout, whether it is lone, brighter than the echo, and elsewhere."""
    energy, steps = inventory.energy, inventory.steps
    if len(energy) <= 4 * _NEIGHBOURS:
        return np.zeros(len(energy), bool)
    order = np.lexsort((steps[:, 1], steps[:, 0], frame_of))
    around = np.empty_like(energy)
    padded = np.pad(energy[order], _NEIGHBOURS, "reflect")
    around[order] = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    lone = energy > _LONE * around
    if not lone.any():
        return lone

    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in steps.T], axis=1)
    at_the_echo = (np.abs(ranks - ranks[around.argmax()]) <= _NEIGHBOURS).all(axis=1)
    as_stated = (np.abs(steps - [encoding.centre(name) for name in STEPS]) <= _NEIGHBOURS).all(axis=1)
    stated_sample = np.abs(inventory.peaks - inventory.heads["center_sample"]) <= _NEIGHBOURS
    in_its_column = stated_sample | (np.abs(inventory.peaks - inventory.peak_sample) <= CENTRE_FROM_DATA.echo_shift)
    suspects = lone & ~((at_the_echo | as_stated) & in_its_column)
    found: Array = suspects & (energy > _OUTSHINES * energy[~suspects].max())
    return found
