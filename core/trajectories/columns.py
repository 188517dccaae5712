"""What a trajectory's third column is: Gadgetron keeps a density weight there, and other writers kz."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Findings, Rule
from aloha_mri.errors import UnsupportedError
from aloha_mri.fourier import Array

Column = Literal["kz", "weight"]

DENSITY_WEIGHT = Rule(
    "third-column-weight",
    WARNING,
    "taking the trajectory's third column as a density weight; if it is kz, set accumulator.third_column=kz",
)
PLANES_SKIP = Rule(
    "planes-skip-partitions",
    CHOICE,
    "the trajectory's planes would leave most of the header's matrix empty, so they lie {value} partitions apart",
)

_FLAT = 0.01  # of the reach within the plane: a simulator's kz strays by less
_ROUNDING = 1e-3  # of the range of kz
_UNEVEN = 0.15  # of a step


def full_3d(why: str = "kz changes along its readouts") -> UnsupportedError:
    return UnsupportedError(
        f"this is a full 3-D trajectory ({why}); only 2-D trajectories and stacks of them are supported, so use "
        "another reconstruction, or set accumulator.third_column=weight if that column is not kz"
    )


def is_level(trajectory: Array) -> bool:
    """Whether the third column of one readout's (sample, column) stays the same."""
    return bool(np.ptp(trajectory[:, 2]) <= _FLAT * np.abs(trajectory[:, :2]).max())


def check_readout(trajectory: Array, column: Column | None) -> None:
    """Refuse at once what cannot be a weight. `column` is the user's word."""
    if trajectory.shape[1] < 3 or column == "weight" or is_level(trajectory):
        return
    third = trajectory[:, 2]
    if column == "kz" or third.min() < -_FLAT * third.max():
        raise full_3d()


def third_column(
    trajectories: Sequence[Array], column: Column | None, partitions: int, counted: bool
) -> tuple[Array | None, Findings]:
    """Each readout's steps from kz = 0, if the column tells them; and a warning if its meaning is a guess.

    `partitions` is the header's matrix along z, and `counted` says whether the readouts' counters have several.
    """
    if column == "weight" or any(trajectory.shape[1] < 3 for trajectory in trajectories):
        return None, ()
    announced = partitions > 1
    if not all(map(is_level, trajectories)):
        if _fills_a_ball(trajectories):
            raise full_3d()
        return None, DENSITY_WEIGHT.when(announced and not counted)
    levels = np.array([trajectory[:, 2].mean() for trajectory in trajectories], float)
    reach = max(np.abs(trajectory[:, :2]).max() for trajectory in trajectories)
    if np.ptp(levels) <= _FLAT * reach / (4 if announced else 1):
        return None, ()
    if column != "kz" and not announced and levels.min() >= 0:
        return None, DENSITY_WEIGHT.when(not counted)
    if (steps := _whole_steps(levels, partitions)) is not None:
        return steps, ()
    if column == "kz" or levels.min() < 0:
        raise full_3d("its planes are unevenly spaced along kz")
    return None, DENSITY_WEIGHT.when(not counted)


def distinct_levels(levels: Array) -> Array:
    """Rising, and without those that differ only by rounding."""
    rising = np.sort(levels)
    return np.asarray(rising[np.diff(rising, prepend=-np.inf) > _ROUNDING * np.ptp(levels)])


def _whole_steps(levels: Array, partitions: int) -> Array | None:
    """None unless they are evenly spaced."""
    distinct = distinct_levels(levels)
    gaps = np.diff(distinct)
    spacing = np.ptp(distinct) / np.round(gaps / gaps.min()).sum()
    counted = (levels - distinct[0]) / spacing
    if np.abs(counted - np.round(counted)).max() > _UNEVEN:
        return None
    extent = 2 * np.abs(distinct).max() if distinct[0] < 0 else np.ptp(distinct)
    apart = int(partitions * spacing / extent + _UNEVEN)
    skip = apart if PLANES_SKIP.above(apart, 1) else 1
    first = -int(np.floor(0.7 - skip * distinct[0] / spacing))  # half steps all round the same way
    return np.asarray(np.round(counted).astype(int) * skip + first)


def _fills_a_ball(trajectories: Sequence[Array]) -> bool:
    """Half spokes over a hemisphere have no negative kz. The higher one rises, the less far it gets in the plane."""
    reaches = np.array([np.hypot(*trajectory[:, :2].T).max() for trajectory in trajectories])
    heights = np.array([trajectory[:, 2].max() for trajectory in trajectories])
    both_vary = all(values.min() < 0.6 * values.max() for values in (reaches, heights))
    return both_vary and bool(np.corrcoef(reaches, heights)[0, 1] < -0.8)
