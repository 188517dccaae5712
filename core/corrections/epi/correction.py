"""Removes a buffer's linear ghost, and names the groups of lines whose phases the solver is to find."""

from dataclasses import replace

import numpy as np

from aloha_mri.corrections.epi import linear
from aloha_mri.corrections.epi.estimation import Estimate, follow, learn, line_step
from aloha_mri.corrections.epi.linear import Phase
from aloha_mri.corrections.epi.navigators import Pair, phase_of
from aloha_mri.data.calibration import Calibration, Entries
from aloha_mri.data.finding import MARK, WARNING, Rule
from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.irls.tuning import MOST_STEP
from aloha_mri.solver.lattice import MOST_FACTOR

UNFLAGGED = Rule("epi-unflagged", WARNING, "no EPI readout is flagged as reversed; taking every second one as such")
UNREFLECTED = Rule("epi-unreflected", WARNING, f"{UNFLAGGED.text} and turning it round, so check left and right")
UNREFLECTED_REFERENCE = Rule(
    "epi-unreflected-reference",
    MARK,
    "the reference lines alternate too, and are not turned round; set the readouts' reverse flags",
)


def corrected(buffer: KSpace, navigators: list[Pair], calibration: Calibration) -> KSpace:
    """The calibration holds the slice's phase, and that of its reference lines."""
    buffer = _with_polarities(buffer, calibration.scan)
    train, at = _train(buffer), _central(buffer)
    # Each shot may have a phase of its own, so one alone must tell the polarities', if reference lines unfold it.
    alone = buffer.reference is not None and _are_interleaved(train.shot[at])
    kspace, backward = buffer.data[:, *at], train.backward[at]
    kspace = kspace * (train.shot[at] == 0)[:, None] if alone else kspace
    name = "EPI phase", int(buffer.frames[0].head["measurement_uid"]), buffer.data.shape[-1]
    own, of_reference = calibration.slice.get(name, (None, None))
    if own and own.settled:
        own = follow(own, kspace, backward)
    else:
        own, of_reference = _learned(buffer, kspace, backward, phase_of(navigators, buffer.data.shape[-1]))
    calibration.slice.put(name, (own, of_reference))
    data = linear.corrected(buffer.data, train.backward, own.phase) * buffer.mask
    buffer = replace(buffer, data=data, reference=_reference(buffer, of_reference))
    return buffer.found(*of_reference.findings if of_reference else (), *own.findings).noted(
        AlohaEpiCorrection="linear"
    )


def _train(buffer: KSpace) -> EchoTrain:
    assert isinstance(buffer.encoding, EchoTrain)
    return buffer.encoding


def _central(buffer: KSpace) -> tuple[int, int]:
    """The frame and the partition to learn from."""
    lines = buffer.mask.any(axis=-1).sum(axis=-1)  # (frame, kz)
    partitions = np.flatnonzero(lines.any(axis=0))
    kz = int(partitions[np.argmin(np.abs(partitions - lines.shape[1] // 2))])
    return int(lines[:, kz].argmax()), kz


def _are_interleaved(shots: Array) -> bool:
    """Whether the shots of these lines take turns along ky, so that each spans k-space."""
    measured = shots[shots >= 0]
    return len(measured) > 1 and bool(np.mean(np.diff(measured) != 0) > 0.5)


def _zigzags(block: Array) -> bool:
    """Whether the lines of one of its shots still run in both directions."""
    return any(linear.mirroring(block, np.arange(0, block.shape[1], shots)) > 0 for shots in range(1, MOST_STEP + 1))


def _with_polarities(buffer: KSpace, calibration: Entries) -> KSpace:
    """Some writers set no reverse flag. The echoes alternate all the same, and may still be in the order of time."""
    train, at, data = _train(buffer), _central(buffer), buffer.data
    if train.backward.any():
        return buffer
    # Summed over the scan: a dark image alone would toss a coin.
    name, backward = ("EPI mirroring", buffer.space), train.echo % 2 == 1
    mirroring = calibration.get(name, 0.0) + linear.mirroring(data[:, *at], np.flatnonzero(train.shot[at] == 0))
    calibration.put(name, mirroring)
    if found := UNREFLECTED.above(mirroring, 0):
        data, reference = np.where(backward[..., None], data[..., ::-1], data), buffer.reference
        found = (
            UNREFLECTED_REFERENCE.when(reference is not None and _zigzags(reference[:, reference.shape[1] // 2]))
            + found
        )
    found = found or UNFLAGGED.fire()
    return replace(buffer, data=data, encoding=replace(train, backward=backward)).found(*found) if found else buffer


def _learned(
    buffer: KSpace, kspace: Array, backward: Array, navigators: Phase | None
) -> tuple[Estimate, Estimate | None]:
    of_reference = _of_reference(buffer, navigators)
    reference = _reference(buffer, of_reference)
    own = learn(kspace, backward, None if reference is None else reference[:, reference.shape[1] // 2], navigators)
    # Even steps look alike in a reference that is shifted.
    if own.fill and line_step(np.asarray(kspace.any(axis=(0, 2)))) % 2 == 0:
        of_reference = _of_reference(buffer, own.phase)
    return own, of_reference


def _reference(buffer: KSpace, estimate: Estimate | None) -> Array | None:
    backward = _train(buffer).reference_backward
    if buffer.reference is None or backward is None or estimate is None:
        return buffer.reference
    return linear.corrected(buffer.reference, backward, estimate.phase)


def _of_reference(buffer: KSpace, expected: Phase | None) -> Estimate | None:
    """None for reference lines that have no ghost: a gradient echo, or the mean of both polarities."""
    reference, backward = buffer.reference, _train(buffer).reference_backward
    if reference is None or backward is None or backward.all():
        return None
    kz = reference.shape[1] // 2
    return learn(reference[:, kz], backward[kz], None, expected)


def with_phase_groups(buffer: KSpace, wanted: bool) -> KSpace:
    """Name the groups of lines that the aloha gadget is to complete apart: each polarity of each shot."""
    train, single_plane = _train(buffer), buffer.mask.shape[:2] == (1, 1)
    spacing = 2 * line_step(train.shot[_central(buffer)] == 0)  # between the lines of a group
    separable = buffer.reference is not None and spacing <= min(0.9 * len(buffer.data), MOST_FACTOR)
    shots, groups = train.shot[0, 0] * (separable and _are_interleaved(train.shot[0, 0])), None
    unfolds = not buffer.has_gaps or (buffer.reference is not None and spacing // 2 <= min(len(buffer.data), MOST_STEP))
    both = len(set(train.backward[0, 0][train.shot[0, 0] >= 0])) == 2
    if wanted and single_plane and both and (shots.max() > 0 or unfolds):
        groups = 2 * np.maximum(shots, 0) + train.backward[0, 0]
    return replace(buffer, encoding=replace(train, shot_polarity=groups, copies=spacing))
