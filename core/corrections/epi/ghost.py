"""How much of a ghost an image shows."""

import numpy as np
import scipy

from aloha_mri.fourier import Array

_BODY_LEVEL = 0.15  # of the image's bright parts
_MARGIN = 3  # pixels around the object, where it rings
_LEAST_SHARE = 0.02  # of the object's area


def ghost_level(magnitude: Array, copies: int) -> float | None:
    """The RMS of a (y, x) image where its ghosts fall beside the object, over the object's mean. Noise counts too.

    The object and its ghosts are so many `copies` along y. None if they leave no room to see a ghost.
    """
    magnitude = magnitude / (magnitude.max() or 1)
    smooth = scipy.ndimage.uniform_filter(magnitude, 3)
    body = smooth > _BODY_LEVEL * np.percentile(smooth, 98)
    shifted = np.any([np.roll(body, round(len(body) * n / copies), axis=0) for n in range(1, copies)], axis=0)
    beside = shifted & ~scipy.ndimage.binary_dilation(scipy.ndimage.binary_fill_holes(body), iterations=_MARGIN)
    if beside.sum() <= _LEAST_SHARE * body.sum():
        return None
    return float(np.sqrt(np.mean(magnitude[beside] ** 2)) / magnitude[body].mean())
