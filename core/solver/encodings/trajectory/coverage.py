"""What a trajectory can support. Positions are a (sample, 2) array of (kx, ky) for each frame, in grid steps."""

from collections.abc import Sequence

import numpy as np

from aloha_mri.data.finding import MARK, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.solver.encodings.trajectory.density import density_weights
from aloha_mri.solver.sampling import EMPTY_FRAME, FRAME_LACKS_CENTRE, STARVED_FRAME, UNSURE, allowance

HOLLOW = Rule(
    "hollow-trajectory",
    MARK,
    "The trajectory has a hole at the centre of k-space, so the contrast may be wrong; measure the centre.",
    reach=1.0,  # grid steps to the nearest sample of any frame
)
SPARSE_CENTRE = Rule(
    "sparse-centre",
    MARK,
    f"The trajectory is {{value:.1f}} times too sparse even at the centre of k-space, {UNSURE};"
    " sample the centre more densely.",
    radius=8,  # within which a gap folds the whole object over
    factor=1.25,  # for one coil. It grows with the root of their number.
    most_coils=4,
)
TOO_FEW_CELLS = Rule(
    "too-few-cells",
    MARK,
    "Only one cell of k-space in {value:.0f} is measured, where this kind of scan needs one in {threshold:.0f},"
    f" {UNSURE}; sample more.",
    acceleration=7,  # that one coil and one frame allow
)
WEDGE = Rule(
    "missing-wedge",
    MARK,
    f"The trajectory leaves out a wedge of k-space, {UNSURE}; spread the readouts over all directions.",
    degrees=30,
    beyond=0.4,  # of the trajectory's reach
)


def acceleration(positions: Sequence[Array], shape: tuple[int, int]) -> float:
    """The cells of the ellipse that the trajectory reaches, over those that a frame visits."""
    y, x = _reach(np.concatenate(positions), shape)
    return max(1.0, len(positions) * np.pi * y * x / max(sum(map(_cells, positions)), 1))


def frame_findings(positions: Sequence[Array], shape: tuple[int, int], coils: int) -> list[Findings]:
    """Why each frame cannot give a good image. Neighbours lend it detail, but not contrast or motion."""
    usual = np.quantile([len(own) for own in positions], 0.75)
    starved = [_starved(own, usual) if len(positions) > 1 or not len(own) else () for own in positions]
    sound = [own for own, found in zip(positions, starved, strict=True) if len(own) and not found]
    if not sound:
        return starved
    together = np.concatenate(sound)
    centre = HOLLOW.above(np.hypot(*together.T).min(), HOLLOW.reach) or _folding(together, coils)
    shared = centre + (_too_few_samples(sound, shape, coils) or _wedge(together, shape))
    return [found or shared for found in starved]


def _starved(own: Array, usual: float) -> Findings:
    if not len(own):
        return EMPTY_FRAME.fire()
    hollow = FRAME_LACKS_CENTRE.above(np.hypot(*own.T).min(), FRAME_LACKS_CENTRE.reach)
    return hollow or STARVED_FRAME.below(len(own), STARVED_FRAME.trajectory_share * usual)


def _folding(positions: Array, coils: int) -> Findings:
    """With no calibration, the solver starts from what the centre shows."""
    rule = SPARSE_CENTRE
    near = positions[np.hypot(*positions.T) < rule.radius + 2]
    measured = max(density_weights(near)[np.hypot(*near.T) < rule.radius].sum(), 1e-3)
    return rule.above(np.pi * rule.radius**2 / measured, rule.factor * np.sqrt(min(coils, rule.most_coils)))


def _too_few_samples(positions: Sequence[Array], shape: tuple[int, int], coils: int) -> Findings:
    sharing = _cells(np.concatenate(positions)) * len(positions) / sum(map(_cells, positions))  # 1 if frames are alike
    return TOO_FEW_CELLS.above(acceleration(positions, shape), TOO_FEW_CELLS.acceleration * allowance(coils, sharing))


def _wedge(positions: Array, shape: tuple[int, int]) -> Findings:
    """Opposite directions count as one, since the image's phase is smooth."""
    scaled = positions / _reach(positions, shape)[::-1] @ [1, 1j]
    angles = np.sort(np.angle(scaled[np.abs(scaled) > WEDGE.beyond], deg=True) % 180)
    return WEDGE.above(np.diff(angles, append=angles[0] + 180).max() if len(angles) else 180, WEDGE.degrees)


def _reach(positions: Array, shape: tuple[int, int]) -> tuple[float, float]:
    """Along (ky, kx), in the image's proportions."""
    share = np.abs(positions / shape[::-1]).max(initial=1 / min(shape))
    return share * shape[0], share * shape[1]


def _cells(positions: Array) -> int:
    return len(np.unique(np.round(positions) @ [1, 1 << 16]))
