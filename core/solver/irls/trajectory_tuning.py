"""The constants that differ for non-Cartesian samples. They were fitted to radial and spiral scans, and are ratios."""

from aloha_mri.solver.irls.tuning import Schedule, with_effort
from aloha_mri.solver.options import Options

# On the grid a sample is measured or not. On a trajectory, some combinations are barely measured. Fitting those
# amplifies noise, which lowers the next penalty, which amplifies more. So the data weigh less, and the rest is added
# at the end.
STATIC_DATA_WEIGHT, SERIES_DATA_WEIGHT = 0.2, 0.45
LEAST_ERROR, ERROR_FACTOR = 5e-4, 4.0

STATIC = (
    Schedule(epsilon_scale=(10, 5, 2.5), steps=(10,), most_passes=10, settled=0.002),
    Schedule(epsilon_scale=(8, 3), steps=(5, 9), most_passes=8, settled=0.004),
    Schedule(epsilon_scale=(6, 2.5), steps=(4, 8), most_passes=6, settled=0.01),
)
SERIES = (
    Schedule(epsilon_scale=(10, 3), steps=(8,), most_passes=5, settled=0.008),
    Schedule(epsilon_scale=(3,), steps=(4, 7), most_passes=4, settled=0.02),
    Schedule(epsilon_scale=(2.5,), steps=(5, 8, 9), most_passes=8, settled=0.015),
)


def schedules(depth: int, frames: int, options: Options) -> list[Schedule]:
    first, middle, last = STATIC if frames == 1 else SERIES
    return [with_effort(each, options) for each in [first, *[middle] * (depth - 2), last][:depth]]


def data_weight(frames: int) -> float:
    return STATIC_DATA_WEIGHT if frames == 1 else SERIES_DATA_WEIGHT


def first_reach(frames: int) -> float:
    """Grid steps about the centre that the first penalty is learned from."""
    return 4.0 if frames == 1 else 10.0


def error_share(contradiction: float) -> float:
    """Of the signal's power. The centre shows only the part of an error that no image can explain."""
    return LEAST_ERROR + ERROR_FACTOR * contradiction
