"""Readouts that were padded with zeros, as an asymmetric echo often is. Taken as measured, those would ring."""

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.fourier import Array

ZERO_PADDING = Rule(
    "zero-padding",
    CHOICE,
    "non-Cartesian readouts begin or end with samples that are zero in every coil; leaving those out",
    samples=3,  # fewer may be faint signal that was stored as integers
)


def measured_part(data: Array) -> slice:
    """Of (coil, sample)."""
    filled, least = np.flatnonzero(data.any(axis=0)), ZERO_PADDING.samples
    if len(filled) < least:
        return slice(None)
    before, after = (count * (count >= least) for count in (int(filled[0]), data.shape[1] - 1 - int(filled[-1])))
    is_padded = ZERO_PADDING.when(before or after, before + after, least)
    return slice(before, data.shape[1] - after) if is_padded else slice(None)
