"""Which linear phase a slice gets: from its navigators and its own data at first, and then following its changes.

K-space is (coil, ky, kx) with zeros for missing lines, and `backward` marks the lines that were read in reverse.
"""

from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.corrections.epi.coils import from_neighbours, unfolding
from aloha_mri.corrections.epi.linear import Fill, Ghosting, Phase
from aloha_mri.fourier import Array

_FOLLOWED_SHARE = 0.3  # of the way to each repetition's own best phase, so that its noise hardly shows
_SIGNIFICANT = 6.0  # the best phase of noise alone reaches about 4
_JUMP = 4.0  # radians, over a reading's significance: a change that noise does not explain
_CLEAR_GAIN = 0.03  # of the cost. An object that folds over itself can gain nearly as much from a wrong phase.
_FAR_OFF = 0.5  # radians at the image's edge, by which navigators may miss before the user is told
_SMALL_PHASE = np.pi / 3  # eddy currents stay below this

_OVERRULED = "the EPI navigators disagree with the image's own lines; following the lines"
_GUESSED = "with neither navigators nor reference lines that show it, EPI's correction is a guess; expect ghosts"


@dataclass(frozen=True)
class Estimate:
    phase: Phase
    warnings: tuple[str, ...] = ()
    reliable: bool = True
    settled: bool = False  # the data bore it out, so later repetitions can start from it
    fill: Fill | None = None  # for an accelerated scan


def line_step(measured: Array) -> int:
    """The usual step between the lines that are true."""
    steps = np.diff(np.flatnonzero(measured))
    return int(np.median(steps)) if len(steps) else 1


def learn(kspace: Array, backward: Array, reference: Array | None, navigators: Phase | None) -> Estimate:
    """`reference` is a full block from the same coils."""
    measured = np.asarray(kspace.any(axis=(0, 2)))
    polarities = backward[measured]
    if len(set(polarities)) < 2:
        incomplete = Estimate(Phase(0, 0), ("EPI's lines do not run in both directions, so it is incomplete",), False)
        return Estimate(navigators) if navigators else incomplete
    if line_step(measured) == 1:
        return _from_the_image(Ghosting(kspace, backward), bool(np.mean(np.diff(polarities)) > 0.9), navigators)
    if (
        reference is not None
        and reference.any()
        and (found := _from_the_coils(kspace, backward, reference, navigators))
    ):
        return found
    if navigators:
        return Estimate(navigators)
    return Estimate(_smaller(Ghosting(kspace, backward).read().phase), (_GUESSED,), reliable=False)


def follow(known: Estimate, kspace: Array, backward: Array) -> Estimate:
    """From a settled estimate. An image that is too dark to show its phase leaves it as it is."""
    own, significance = Ghosting(kspace, backward, known.fill).read(near=known.phase)
    if significance <= _SIGNIFICANT:
        return known
    has_jumped = _distance(own, known.phase) > _JUMP / significance
    return replace(known, phase=known.phase.toward(own, 1 if has_jumped else _FOLLOWED_SHARE))


def _from_the_coils(kspace: Array, backward: Array, reference: Array, navigators: Phase | None) -> Estimate | None:
    """The unfolded image shows the phase finely. With noise or a folded object, its lowest cost is elsewhere."""
    measured = np.asarray(kspace.any(axis=(0, 2)))
    step, fill = line_step(measured), unfolding(measured, reference)
    rough, significance = from_neighbours(kspace, backward, reference, step)
    is_sure = significance > _SIGNIFICANT
    if navigators and not (is_sure and len(kspace) >= 2 * step):  # fewer coils make the prediction lean on the object
        rough = navigators
    elif not is_sure:
        return None
    found = Estimate(rough)
    if fill:
        fine, significance = Ghosting(kspace, backward, fill).read(near=rough)
        if significance > _SIGNIFICANT and _distance(fine, rough) < 2 * _FAR_OFF:
            found = Estimate(fine, settled=True, fill=fill)
    if navigators and _distance(found.phase, navigators) > _FAR_OFF:
        return Estimate(navigators) if rough is navigators else replace(found, warnings=(_OVERRULED,))
    return found


def _from_the_image(ghosting: Ghosting, alternating: bool, navigators: Phase | None) -> Estimate:
    """Where the polarity is `alternating` from line to line, a phase and its opposite remove the ghost equally well."""
    best, significance = ghosting.read()
    seen = significance > _SIGNIFICANT
    if navigators:
        nearer = min([best, best.opposite()][: 1 + alternating], key=lambda phase: _distance(phase, navigators))
        if seen and _distance(nearer, navigators) < _FAR_OFF:
            return Estimate(nearer, settled=True)
        gain, significance = ghosting.gain(best, over=navigators)
        if not seen or significance <= _SIGNIFICANT:
            return Estimate(navigators)
    found = _unshifted(ghosting, _smaller(best)) if alternating else Estimate(best)
    if navigators:
        is_clear = gain > _CLEAR_GAIN
        doubt = _OVERRULED if is_clear else f"{_OVERRULED}, though they show the phase poorly, so look for ghosts"
        found = replace(found, warnings=(doubt, *found.warnings), reliable=found.reliable and is_clear)
    return replace(found, settled=seen and found.reliable)


def _unshifted(ghosting: Ghosting, small: Phase) -> Estimate:
    """Choose between a phase and its opposite. `small` is the nearer to zero."""
    shifted = ghosting.is_shifted(small)
    if shifted:
        warning = "EPI's phase is far from zero, so the image was placed by where its object lies; check its position"
        return Estimate(small.opposite(), (warning,))
    if shifted is None and _distance(small, Phase(0, small.shift)) > _SMALL_PHASE:
        warning = "the image may be shifted by half its field of view; acquire EPI navigators, or reference lines"
        return Estimate(small, (warning,), reliable=False)
    return Estimate(small)


def _smaller(phase: Phase) -> Phase:
    return min(phase, phase.opposite(), key=lambda each: _distance(each, Phase(0, each.shift)))


def _distance(first: Phase, second: Phase) -> float:
    """In radians, a quarter of the field of view from the middle."""
    return float(
        abs(np.angle(np.exp(1j * (first.constant - second.constant)))) + np.pi / 2 * abs(first.shift - second.shift)
    )
