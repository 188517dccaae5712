"""Where the measured neighbours of a mask's missing cells are. Results follow the order of `np.flatnonzero(~mask)`."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from aloha_mri.fourier import Array
from aloha_mri.solver.memo import by_mask


@dataclass(frozen=True)
class Neighbours:
    before: Array  # the measured cells that each missing one lies between, as flat indices
    after: Array
    along: Array  # from 0 at `before` to 1 at `after`
    distance: Array  # to the nearest measured cell

    def __getitem__(self, part: slice) -> "Neighbours":
        return Neighbours(self.before[part], self.after[part], self.along[part], self.distance[part])


@by_mask
def measured_neighbours(sampled: Array, volume: bool) -> Neighbours:
    """Of a (slab, ky, kx) mask, on the axis on which they are closest. A cell with no such pair takes the nearest."""
    missing = np.flatnonzero(~sampled)
    distance, nearest = _nearest(sampled, volume)
    before = nearest.ravel()[missing]
    after, along, narrowest = before.copy(), np.zeros(len(missing), np.float32), np.full(len(missing), np.inf)
    for axis in range(0 if volume else 1, 3):
        back, on = (steps.ravel()[missing] for steps in _steps_to_measured(sampled, axis))
        closer, stride = back + on < narrowest, math.prod(sampled.shape[axis + 1 :])
        back, on = back[closer], on[closer]
        before[closer], after[closer] = missing[closer] - stride * back, missing[closer] + stride * on
        along[closer], narrowest[closer] = back / (back + on), back + on
    return Neighbours(before, after, along, distance.ravel()[missing])


def _nearest(sampled: Array, volume: bool) -> tuple[Array, Array]:
    """Each cell's distance to a measured one, and that one's flat index."""
    if not volume and sampled.shape[2] == 1 and sampled.any(axis=1).all():  # lines, which spare SciPy's slow import
        back, on = _steps_to_measured(sampled, 1)
        steps = np.where(back <= on, -back, on).astype(int)
        return np.abs(steps), np.arange(sampled.size).reshape(sampled.shape) + steps
    slab_step = 1 if volume else sum(sampled.shape)  # another frame is no neighbour, unless its own is empty
    distance, nearest = scipy.ndimage.distance_transform_edt(~sampled, (slab_step, 1, 1), return_indices=True)
    return distance, np.asarray(np.ravel_multi_index(tuple(nearest), sampled.shape))


def _steps_to_measured(sampled: Array, axis: int) -> tuple[Array, Array]:
    """Backward and forward along an axis; infinite where there is none."""
    place: Array = np.indices(sampled.shape, sparse=True)[axis]
    last = np.maximum.accumulate(np.where(sampled, place, -np.inf), axis)
    following = np.flip(np.minimum.accumulate(np.flip(np.where(sampled, place, np.inf), axis), axis), axis)
    return place - last, following - place
