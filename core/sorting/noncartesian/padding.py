"""Readouts that were padded with zeros, as an asymmetric echo often is. Taken as measured, those would ring."""

import numpy as np

from aloha_mri.fourier import Array

_SHORTEST = 3  # samples. Fewer may be faint signal that was stored as integers.


def measured_part(data: Array) -> slice:
    """Of (coil, sample): without the samples at either end that are exactly zero in every coil."""
    filled = np.flatnonzero(data.any(axis=0))
    if len(filled) < _SHORTEST:
        return slice(None)
    first, stop = int(filled[0]), int(filled[-1]) + 1
    return slice(first if first >= _SHORTEST else None, stop if data.shape[1] - stop >= _SHORTEST else None)
