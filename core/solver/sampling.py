"""What a sampling pattern can support. Masks here are host arrays of shape (frame, y, x)."""

import numpy as np

from aloha_mri.data.finding import MARK, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.solver.memo import by_mask

CALIBRATION_LINES = 6  # the narrowest full centre that tells the folds of a regular pattern apart
UNSURE = "so the image may be wrong"

# These three judge trajectories too.
EMPTY_FRAME = Rule("empty-frame", MARK, "A frame has no measured sample, so its image means nothing; leave it out.")
FRAME_LACKS_CENTRE = Rule(
    "frame-lacks-centre",
    MARK,
    f"A frame has no samples of its own around the centre of k-space, {UNSURE}; leave it out.",
    reach=3,  # grid steps that its samples must come within, or as near as its kind of sampling does
)
STARVED_FRAME = Rule(
    "starved-frame",
    MARK,
    f"A frame has far fewer samples than the others, {UNSURE}; leave it out.",
    share=1 / 2,  # of the usual frame's, if it also has too few to stand alone
    trajectory_share=1 / 3,
)
ONE_COIL = Rule(
    "one-coil-folds",
    MARK,
    f"One coil cannot unfold regular undersampling, {UNSURE}; sample at random, or use more coils.",
)
FRAMES_FOLD = Rule(
    "frames-fold",
    MARK,
    f"{{coils}} coils cannot unfold frames that each skip so many lines, {UNSURE}; give all a full centre.",
    folds_per_coil=0.9,
)
TOO_FEW_COILS = Rule(
    "too-few-coils",
    MARK,
    f"{{coils}} coils cannot unfold regular undersampling by {{value:.0f}}, {UNSURE}; sample more.",
    folds_per_coil=1.2,
)
NO_CALIBRATION = Rule(
    "no-calibration",
    MARK,
    f"The sampling is regular, with neither a full centre nor reference lines, {UNSURE};"
    " measure {threshold} central lines or more, or give a calibration.",
    lines=CALIBRATION_LINES,
)
HOLLOW_CENTRE = Rule(
    "hollow-centre",
    MARK,
    "The sampling has a hole at the centre of k-space, so the contrast may be wrong; measure the centre.",
    # How many samples about DC are looked at, and the share of them that must be measured.
    one_coil=(1, 0.85),
    several_coils=(1, 0.5),
    with_reference=(3, 0.01),
)
TOO_FEW_SAMPLES = Rule(
    "too-few-samples",
    MARK,
    "Only one sample in {value:.0f} is measured, where this kind of scan needs one in {threshold:.0f},"
    f" {UNSURE}; sample more.",
    # The acceleration that one coil and one frame allow.
    lines=5,
    points=11,
    # More of either help no further.
    most_coils=8,
    most_frames=3,
)


def joint(mask: Array) -> Array:
    """(y, x): what any frame measures."""
    return np.asarray(mask.any(axis=0))


def common(mask: Array) -> Array:
    """(y, x): what every frame measures."""
    return np.asarray(mask.all(axis=0))


@by_mask
def full_centre(sampled: Array, centre: tuple[int, int]) -> tuple[slice, slice]:
    """The fully sampled block around the centre of a (y, x) mask, grown a side at a time. It may be empty."""
    if not sampled[centre]:
        return slice(centre[0], centre[0]), slice(centre[1], centre[1])
    # Sums over rectangles from a table, since the block may grow by hundreds of lines.
    gaps = np.zeros((sampled.shape[0] + 1, sampled.shape[1] + 1), np.int32)
    np.cumsum(np.cumsum(~sampled, axis=0, dtype=np.int32), axis=1, out=gaps[1:, 1:])

    def is_full(top: int, bottom: int, left: int, right: int) -> bool:
        inside = min(top, left) >= 0 and bottom < gaps.shape[0] and right < gaps.shape[1]
        return inside and gaps.item(bottom, right) + gaps.item(top, left) == gaps.item(top, right) + gaps.item(
            bottom, left
        )

    block = [centre[0], centre[0] + 1, centre[1], centre[1] + 1]  # top, bottom, left, right
    growing = {0: -1, 1: 1, 2: -1, 3: 1}
    while growing:
        for side, step in list(growing.items()):
            block[side] += step
            if not is_full(*block):
                block[side] -= growing.pop(side)
    return slice(*block[:2]), slice(*block[2:])


def corners(shape: tuple[int, ...], centre: tuple[int, int], rim: float = -0.5) -> Array:
    """(y, x): what lies more than `rim` samples outside the ellipse of elliptical scanning. Scanners round its rim."""
    y, x = (
        np.maximum(np.abs(np.arange(n) - at) - rim, 0) / max(at, n - at) * (np.arange(n) != at)
        for n, at in zip(shape, centre, strict=True)
    )
    return np.asarray(np.hypot(y[:, None], x) > 1)


def _aimed_at(sampled: Array, centre: tuple[int, int]) -> Array:
    """(y, x): all of the plane, or its ellipse if the corners are left out."""
    far = corners(sampled.shape, centre, rim=0.5)
    if far.any() and not sampled[far].any() and all(_varies(sampled, axis) for axis in (0, 1)):
        return np.asarray(sampled | ~corners(sampled.shape, centre))
    return np.ones_like(sampled)


@by_mask
def regular_factor(sampled: Array, centre: tuple[int, int]) -> float | None:
    """The acceleration outside the full centre of a (y, x) mask, if it folds the image into sharp copies."""
    pattern = np.array(sampled)
    pattern[full_centre(sampled, centre)] = False
    for axis in (0, 1):
        if not _varies(sampled, axis):
            pattern = np.asarray(pattern.any(axis=axis, keepdims=True))
    count = np.count_nonzero(pattern)
    # The point spread function, finely enough to see a copy that falls between two pixels.
    size = [1 if n == 1 else n * (8 if 1 in pattern.shape else 2) for n in pattern.shape]
    spread = np.abs(np.fft.rfft2(pattern.astype(np.float32), size))
    spread[np.ix_(np.abs(np.fft.fftfreq(size[0])) < 0.05, np.fft.rfftfreq(size[1]) < 0.05)] = 0
    by_chance = 2.6 * np.sqrt(count)
    if spread.max() <= max(0.75 * count, by_chance):
        return None
    # Count only inside the sampled extent: partial Fourier does not make the folding worse.
    extent = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(sampled))
    block = sampled[full_centre(sampled, centre)].size
    return float((np.count_nonzero(_aimed_at(sampled, centre)[extent]) - block) / (np.count_nonzero(sampled) - block))


def allowance(coils: int, sharing: float = 1.0) -> float:
    """How much more acceleration several coils allow, with frames that share `sharing` times their own samples."""
    return float(min(coils, TOO_FEW_SAMPLES.most_coils) ** (1 / 3) * np.clip(sharing, 1, TOO_FEW_SAMPLES.most_frames))


@by_mask
def frame_findings(mask: Array, centre: tuple[int, int], coils: int, calibrated: bool) -> list[Findings]:
    """Why each frame cannot give a good image. Frames help each other, and a poor one harms no other."""
    calibrated = calibrated and coils > 1
    starved = _starved_frames(mask, centre, coils)
    sound = mask[[own.any() and not found for own, found in zip(mask, starved, strict=True)]]
    if not len(sound):
        return starved
    together = joint(sound)
    factor = regular_factor(together, centre)
    hole = _hollow_centre(together, centre, coils, calibrated)
    too_few = _too_few_samples(sound, centre, coils)

    def of_sound(own: Array) -> Findings:
        if own[_aimed_at(own, centre)].all():
            return ()
        in_turns = regular_factor(own, centre) if len(sound) > 1 and not factor else None
        return (_folding(sound, factor, in_turns, centre, coils, calibrated) or hole) + too_few

    return [found or of_sound(own) for own, found in zip(mask, starved, strict=True)]


def _starved_frames(mask: Array, centre: tuple[int, int], coils: int) -> list[Findings]:
    """For each frame, why it has too little of its own: neighbours lend detail, but not contrast or motion."""
    if len(mask) == 1 and mask.any():
        return [()]
    counts = np.count_nonzero(mask, axis=(1, 2))
    together = joint(mask)
    holes = np.array([_central_hole(own, together, centre) for own in mask])
    # The usual frame is taken from the better half, since a scan that ends early may spoil most of them.
    usual_count, usual_hole = np.quantile(counts, 0.75), np.sort(holes)[len(mask) // 4]
    spacing, near = mask[0].size / max(usual_count, 1), FRAME_LACKS_CENTRE.reach
    reach = max(near, 2 * spacing if usual_hole > 1 else min(spacing, 2 * near))
    fewest = min(STARVED_FRAME.share * usual_count, mask[0].size / (TOO_FEW_SAMPLES.lines * allowance(coils)))

    def of_frame(count: int, hole: float) -> Findings:
        if not count:
            return EMPTY_FRAME.fire()
        hollow = FRAME_LACKS_CENTRE.when(hole > reach, hole if hole < np.inf else None, reach)
        return hollow or STARVED_FRAME.below(count, fewest)

    return list(map(of_frame, counts, holes))


def _central_hole(own: Array, together: Array, centre: tuple[int, int]) -> float:
    """How far from the centre a frame's nearest sample is, on the worst of the sides that any frame measures."""
    y, x = np.nonzero(own)
    distance = np.hypot(y - centre[0], x - centre[1])
    hole = 0.0
    for axis, offsets in enumerate((y - centre[0], x - centre[1])):
        reached = np.flatnonzero(together.any(axis=1 - axis)) - centre[axis]
        for side in (-1, 1):
            if (side * reached > 0).any():
                hole = max(hole, float(distance[side * offsets > 0].min(initial=np.inf)))
    return hole


def _folding(
    mask: Array, factor: float | None, in_turns: float | None, centre: tuple[int, int], coils: int, calibrated: bool
) -> Findings:
    """`factor` is the regular acceleration of all frames together, and `in_turns` that of one frame."""
    if coils == 1:
        return ONE_COIL.when(factor or in_turns, factor or in_turns)
    if in_turns and not (calibrated or common(mask)[centre]):
        return FRAMES_FOLD.above(in_turns, FRAMES_FOLD.folds_per_coil * coils, coils=coils)
    if factor is None:
        return ()
    together = joint(mask)
    widths = (span.stop - span.start for span in full_centre(together, centre))
    narrowest = min((width for width, n in zip(widths, together.shape, strict=True) if width < n), default=np.inf)
    too_many = TOO_FEW_COILS.above(factor, TOO_FEW_COILS.folds_per_coil * coils, coils=coils)
    return too_many if too_many or calibrated else NO_CALIBRATION.below(narrowest, NO_CALIBRATION.lines)


def _hollow_centre(sampled: Array, centre: tuple[int, int], coils: int, calibrated: bool) -> Findings:
    """The few samples around DC hold most of the energy, and the weighting says least about them."""
    rule = HOLLOW_CENTRE
    reach, least = rule.with_reference if calibrated else rule.one_coil if coils == 1 else rule.several_coils
    y, x = (slice(max(at - reach, 0), at + reach + 1) for at in centre)
    return rule.below(sampled[y, x].mean(), least)


def _too_few_samples(mask: Array, centre: tuple[int, int], coils: int) -> Findings:
    count = int(np.count_nonzero(mask))
    scattered = all(_varies(mask[len(mask) // 2], axis) for axis in (0, 1))
    sharing = int(np.count_nonzero(joint(mask))) * len(mask) / count  # 1 if all frames have one pattern
    limit = (TOO_FEW_SAMPLES.points if scattered else TOO_FEW_SAMPLES.lines) * allowance(coils, sharing)
    return TOO_FEW_SAMPLES.above(len(mask) * np.count_nonzero(_aimed_at(joint(mask), centre)) / count, limit)


def _varies(sampled: Array, axis: int) -> bool:
    """Whether lines along `axis` are broken. A shortened readout, the same on every line, does not count."""
    reached = sampled.any(axis=1 - axis, keepdims=True)
    edges = np.count_nonzero(np.diff(reached.ravel(), prepend=False, append=False))
    return bool(edges > 2 or (sampled != (reached & sampled.any(axis=axis, keepdims=True))).any())
