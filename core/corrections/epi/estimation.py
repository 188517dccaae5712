"""Which linear phase a slice gets: from its navigators and its own data at first, and then following its changes.

K-space is (coil, ky, kx) with zeros for missing lines, and `backward` marks the lines that were read in reverse.
"""

from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.corrections.epi.coils import Unfolding, from_neighbours, unfolding
from aloha_mri.corrections.epi.linear import Ghosting, Phase
from aloha_mri.data.finding import CHOICE, MARK, VETO, WARNING, Findings, Rule, is_reliable
from aloha_mri.fourier import Array

ONE_DIRECTION = Rule("epi-one-direction", MARK, "EPI's lines do not run in both directions, so it is incomplete")
PHASE_GUESSED = Rule(
    "epi-phase-guessed",
    MARK,
    "with neither navigators nor reference lines that show it, EPI's correction is a guess; expect ghosts",
)
OVERRULED = Rule(
    "epi-navigators-overruled",
    WARNING,
    "the EPI navigators disagree with the image's own lines; following the lines",
    radians=0.5,  # by which they may miss
)
BARELY_OVERRULED = Rule(
    "epi-navigators-barely-overruled",
    MARK,
    f"{OVERRULED.text}, though they show the phase poorly, so look for ghosts",
    gain=0.03,  # of the cost. An object that folds over itself can gain nearly as much from a wrong phase.
)
FAINT_PHASE = Rule(
    "epi-phase-faint",
    VETO,
    "the image shows EPI's phase too faintly to change the navigators' or the last repetition's",
    significance=6.0,  # the best phase of noise alone reaches about 4
)
POOR_PREDICTION = Rule(
    "epi-prediction-poor",
    VETO,
    "the EPI navigators stand against the unfolded image, since the coils predict its lines too poorly",
    coils=2,  # for each line of a step. Fewer make the prediction lean on the object.
)
PHASE_JUMP = Rule(
    "epi-phase-jump",
    CHOICE,
    "EPI's phase has changed by more than noise explains, so it is followed at once",
    radians=4.0,  # over the reading's significance
)
OPPOSITE_PHASE = Rule(
    "epi-opposite-phase",
    WARNING,
    "EPI's phase is far from zero, so the image was placed by where its object lies; check its position",
    edge=0.04,  # of the rows, at each end
    object=0.2,  # of the fullest row
    emptier=0.5,  # of the fuller of the middle and the edge
)
MAY_BE_SHIFTED = Rule(
    "epi-may-be-shifted",
    MARK,
    "the image may be shifted by half its field of view; acquire EPI navigators, or reference lines",
    radians=np.pi / 3,  # eddy currents stay below this
)

_FOLLOWED_SHARE = 0.3  # of the way to each repetition's own best phase, so that its noise hardly shows


@dataclass(frozen=True)
class Estimate:
    phase: Phase
    findings: Findings = ()
    settled: bool = False  # the data bore it out, so later repetitions can start from it
    fill: Unfolding | None = None  # for an accelerated scan


def line_step(measured: Array) -> int:
    """The usual step between the lines that are true."""
    steps = np.diff(np.flatnonzero(measured))
    return int(np.median(steps)) if len(steps) else 1


def learn(kspace: Array, backward: Array, reference: Array | None, navigators: Phase | None) -> Estimate:
    """`reference` is a full block from the same coils."""
    measured = np.asarray(kspace.any(axis=(0, 2)))
    polarities = backward[measured]
    if len(set(polarities)) < 2:
        return Estimate(navigators) if navigators else Estimate(Phase(0, 0), ONE_DIRECTION.fire())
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
    return Estimate(_smaller(Ghosting(kspace, backward).read().phase), PHASE_GUESSED.fire())


def follow(known: Estimate, kspace: Array, backward: Array) -> Estimate:
    """From a settled estimate. An image that is too dark to show its phase leaves it as it is."""
    own, significance = Ghosting(kspace, backward, known.fill).read(near=known.phase)
    if FAINT_PHASE.below(significance, FAINT_PHASE.significance):
        return known
    has_jumped = PHASE_JUMP.above(_distance(own, known.phase), PHASE_JUMP.radians / max(significance, 1))
    return replace(known, phase=known.phase.toward(own, 1 if has_jumped else _FOLLOWED_SHARE))


def _from_the_coils(kspace: Array, backward: Array, reference: Array, navigators: Phase | None) -> Estimate | None:
    """The unfolded image shows the phase finely. With noise or a folded object, its lowest cost is elsewhere."""
    measured = np.asarray(kspace.any(axis=(0, 2)))
    step, fill = line_step(measured), unfolding(measured, reference)
    rough, significance = from_neighbours(kspace, backward, reference, step)
    is_sure = significance > FAINT_PHASE.significance
    if navigators and not (is_sure and len(kspace) >= POOR_PREDICTION.coils * step):
        rough = navigators
    elif not is_sure:
        return None
    found = Estimate(rough)
    if fill:
        fine, significance = Ghosting(kspace, backward, fill).read(near=rough)
        if significance > FAINT_PHASE.significance and _distance(fine, rough) < 2 * OVERRULED.radians:
            found = Estimate(fine, settled=True, fill=fill)
    if not navigators or (miss := _distance(found.phase, navigators)) <= OVERRULED.radians:
        return found
    if not OVERRULED.is_on or POOR_PREDICTION.when(rough is navigators):
        return Estimate(navigators)
    return replace(found, findings=OVERRULED.fire(miss, OVERRULED.radians))


def _from_the_image(ghosting: Ghosting, alternating: bool, navigators: Phase | None) -> Estimate:
    """Where the polarity is `alternating` from line to line, a phase and its opposite remove the ghost equally well."""
    best, significance = ghosting.read()
    seen, overruled = significance > FAINT_PHASE.significance, Findings()
    if navigators:
        nearer = min([best, best.opposite()][: 1 + alternating], key=lambda phase: _distance(phase, navigators))
        miss = _distance(nearer, navigators)
        if seen and miss < OVERRULED.radians:
            return Estimate(nearer, settled=True)
        gain, of_gain = ghosting.gain(best, over=navigators)
        if not OVERRULED.is_on or FAINT_PHASE.below(min(significance, of_gain), FAINT_PHASE.significance):
            return Estimate(navigators)
        overruled = BARELY_OVERRULED.below(gain, BARELY_OVERRULED.gain) or OVERRULED.fire(miss, OVERRULED.radians)
    found = _unshifted(ghosting, _smaller(best)) if alternating else Estimate(best)
    findings = overruled + found.findings
    return Estimate(found.phase, findings, settled=seen and is_reliable(findings))


def _unshifted(ghosting: Ghosting, small: Phase) -> Estimate:
    """Of a phase and its opposite, the one that keeps the object off the edge. `small` is the nearer to zero."""
    rows, rule = ghosting.rows(small), OPPOSITE_PHASE
    reach = max(1, round(rule.edge * len(rows)))
    middle, edge = (np.roll(rows, reach - at)[: 2 * reach].min() for at in (0, len(rows) // 2))
    emptier, fuller = sorted((middle, edge))
    if fuller - rows.min() <= rule.object * np.ptp(rows) or emptier >= rule.emptier * fuller:  # the object cannot tell
        return Estimate(small, MAY_BE_SHIFTED.above(_distance(small, Phase(0, small.shift)), MAY_BE_SHIFTED.radians))
    shifted = rule.below(middle / edge, rule.emptier)
    return Estimate(small.opposite() if shifted else small, shifted)


def _smaller(phase: Phase) -> Phase:
    return min(phase, phase.opposite(), key=lambda each: _distance(each, Phase(0, each.shift)))


def _distance(first: Phase, second: Phase) -> float:
    """In radians, a quarter of the field of view from the middle."""
    return float(
        abs(np.angle(np.exp(1j * (first.constant - second.constant)))) + np.pi / 2 * abs(first.shift - second.shift)
    )
