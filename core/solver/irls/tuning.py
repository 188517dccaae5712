"""The constants of the irls solver: two sets for a single frame, one for frames that are solved together.

They were fitted to brain, abdomen and phantom scans under several masks and noise levels. All are ratios, so none
depends on the scale or the size of the data.
"""

import math
from dataclasses import dataclass, replace

from aloha_mri.fourier import Array
from aloha_mri.solver.options import Options


@dataclass(frozen=True)
class Term:
    """One part of the penalty."""

    weight: float
    epsilon: float  # below this share of a channel's mean energy, a component counts as absent


@dataclass(frozen=True)
class Schedule:
    """The passes of one level. Each is a reweighting, and then steps of conjugate gradients."""

    epsilon_scale: tuple[float, ...]  # in the first passes the epsilons are this many times higher
    steps: tuple[int, ...]  # of each pass; the last holds from there on
    most_passes: int
    # A pass's distance is what it changes in the missing samples, or what its residual says is left if that is more.
    settled: float  # a pass whose distance is less than this share of the visible power is the last
    good_start: float = 0.0  # so is a first pass under this
    fall: float = 0.0  # a later one may have this share of the last distance more, since little follows a steep fall
    bad_start: float = math.inf  # a first pass over this is the last, because it is in vain

    def epsilon_scale_at(self, index: int) -> float:
        return self.epsilon_scale[index] if index < len(self.epsilon_scale) else 1.0

    def steps_at(self, index: int) -> int:
        return self.steps[min(index, len(self.steps) - 1)]

    def is_settled(self, index: int, distance: Array, previous: Array) -> Array:
        enough = self.settled + self.fall * previous if index else max(self.settled, self.good_start)
        return ((distance < enough) & (index >= len(self.epsilon_scale))) | (index + 1 >= self.most_passes)


@dataclass(frozen=True)
class Tuning:
    smooth_band: float  # beside the x and y differences, which have the weight 1
    diagonal_band: float
    coils: Term  # Hankel matrices with the coils side by side
    one_channel: Term  # in its place, when there is only one
    frames: Term  # Hankel matrices with the frames side by side
    local_frames: Term  # the frames' covariance around each pixel
    local_bands: Term  # the bands' covariance around each pixel
    data_weight: float  # the data term's weight at the usual noise
    levels: tuple[Schedule, Schedule, Schedule]  # the first of the pyramid, the middle ones and the last
    gram_side: int = 504  # the budget for choosing a filter
    # With more noise than usual, the epsilons rise and the data weigh less, by these powers of the excess.
    hankel_power: float = 0.24
    band_power: float = 0.4
    data_power: float = -0.54


STATIC = Tuning(
    smooth_band=0.48,
    diagonal_band=0.6,
    coils=Term(8.5, 0.015),
    one_channel=Term(2.0, 0.022),
    frames=Term(0.0, 1.0),
    local_frames=Term(0.0, 1.0),
    local_bands=Term(1.5, 0.012),
    data_weight=10.0,
    levels=(
        Schedule(epsilon_scale=(10, 6.3, 4, 2.5, 1.6), steps=(10,), most_passes=14, settled=0.002),
        Schedule(epsilon_scale=(6, 2.5), steps=(4, 9), most_passes=8, settled=0.005),
        Schedule(epsilon_scale=(6, 2.5), steps=(3, 7, 8), most_passes=10, settled=0.01),
    ),
)
# At R=2 and 3, prediction leaves little aliasing and much noise, so the constants follow the noise closely.
PREDICTED = replace(
    STATIC,
    smooth_band=1.0,
    coils=Term(8.5, 0.01),
    local_bands=Term(1.5, 0.021),
    data_weight=5.0,
    gram_side=290,
    hankel_power=0.3,
    band_power=0.8,
    data_power=-0.9,
)
SERIES = replace(
    STATIC,
    smooth_band=0.25,
    coils=Term(5.0, 0.02),
    frames=Term(8.0, 0.016),
    local_frames=Term(0.9, 0.06),
    local_bands=Term(1.0, 0.009),
    data_weight=15.0,
    levels=(
        Schedule(epsilon_scale=(10, 5, 2.5), steps=(8, 8, 8, 8, 10), most_passes=20, settled=0.008),
        Schedule(epsilon_scale=(4.5, 2.1), steps=(4, 7, 7, 9), most_passes=8, settled=0.02),
        Schedule(epsilon_scale=(4.5, 2.1), steps=(4, 6, 6, 9), most_passes=7, settled=0.035),
    ),
)
REFERENCE = Term(30.0, 0.001)  # the Hankel matrix of separate reference lines

# Noise's power over the bands' mean energy: its usual value, and the range in which it moves the constants.
USUAL_NOISE, NOISE_RANGE = 0.1, (1e-3, 10.0)
NOISY_DATA_WEIGHT = 0.1  # lower, when the measured samples are to be denoised too

SERIES_ACCELERATION = 4  # up to which its schedules hold as they stand
INVISIBLE = 4e-4  # of the mean power of a sample: an error that does not show even where there is no noise
PREDICTION_SOURCES = 10  # lattice points that a missing sample is predicted from
PREDICTION_RIDGE = 0.3  # of the noise's power
BAD_START = 10.0  # see `Schedule`
MOST_STEP = 4  # between measured lines, beyond which prediction is too poor a start
UNLIKE_SHARE = 0.12  # of a fingerprint's energy that may be new before a calibration is learned again

# After linear prediction, by its factor. A start that has no margin takes more steps to fill the edge of k-space.
WITH_MARGIN = {
    2: Schedule(epsilon_scale=(), steps=(3, 5, 9), most_passes=6, settled=0.1, good_start=0.5, fall=0.05),
    3: Schedule(epsilon_scale=(3,), steps=(5, 6, 9), most_passes=6, settled=0.015, fall=0.05),
}
WITHOUT_MARGIN = {
    2: Schedule(epsilon_scale=(), steps=(5,), most_passes=4, settled=0.07, good_start=0.25),
    3: Schedule(epsilon_scale=(2.5,), steps=(6,), most_passes=5, settled=0.07),
    4: Schedule(epsilon_scale=(6, 2.5), steps=(6, 6, 8), most_passes=8, settled=0.03),
}

# Groups of lines with phases of their own: each shot by itself, and then all groups side by side.
SHOTS_APART = Schedule(epsilon_scale=(5,), steps=(8,), most_passes=2, settled=0.1)
SHOTS_TOGETHER = Schedule(epsilon_scale=(), steps=(6,), most_passes=3, settled=0.05)
POLARITIES_TOGETHER = Schedule(epsilon_scale=(3.5,), steps=(5,), most_passes=1, settled=0.0)
FIT_STEPS = 3  # of one image to the samples of all groups
# The polarities' phase: a polynomial, improved once for each scale of epsilon.
PHASE_DEGREE, PHASE_EPSILON_SCALES, PHASE_RIDGE = 3, (30, 30, 10, 3), 0.003
PHASE_CROP = 48  # samples of k-space that it is found from
ONE_COIL_GAIN = 0.02  # of the penalty: with one coil, a phase that is not there can gain nearly as much
# The shots' phases: the samples of k-space that they span, and the share of the mean signal below which they are zero.
PHASE_REACH, PHASE_FLOOR = 16, 0.003

CONJUGATE_SHARE = 0.9  # how far the image's phase is relied on to be smooth
SLOWEST_MODE = 0.1  # the share of an error that shows in the preconditioned residual, for those that go slowest
MOMENTUM = 0.4  # from one reweighting to the next
FILTER_SIDES = (7, 6, 5, 4, 3)
REFERENCE_FILTER_SIDE = 5


def tuning_for(frames: int, factor: int | None = None) -> Tuning:
    """`factor` is the acceleration of the lattice, if the start was predicted from one."""
    return SERIES if frames > 1 else PREDICTED if factor in WITH_MARGIN else STATIC


def schedules(depth: int, mask: Array, options: Options) -> list[Schedule]:
    """For each level of a pyramid."""
    first, middle, last = tuning_for(len(mask)).levels
    # A sparser series creeps, so a small change says less about how far it has still to go.
    patience = max(1.0, 1 / (SERIES_ACCELERATION * mask.mean())) ** 2 if len(mask) > 1 else 1.0
    chosen = [first, *[middle] * (depth - 2), last][:depth]
    return [with_effort(replace(each, settled=each.settled / patience), options) for each in chosen]


def refinement(factor: int, options: Options, has_margin: bool = False) -> Schedule:
    """For a start by linear prediction, whose noise grows with the lattice's acceleration `factor`."""
    schedule = (WITH_MARGIN if has_margin else WITHOUT_MARGIN)[min(factor, 4)]
    return replace(with_effort(schedule, options), bad_start=BAD_START)


def with_effort(schedule: Schedule, options: Options) -> Schedule:
    if options.effort == "fast":
        epsilon_scale = schedule.epsilon_scale[::2]
        return replace(
            schedule, epsilon_scale=epsilon_scale, most_passes=len(epsilon_scale) + 1 + len(epsilon_scale) // 2
        )
    if options.effort == "thorough":
        steps = tuple(count * 3 // 2 for count in schedule.steps)
        return Schedule(schedule.epsilon_scale, steps, 2 * schedule.most_passes, schedule.settled / 4)
    return schedule
