"""EPI's linear ghost correction, and the choice of what follows it."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from aloha_mri.corrections.epi import linear
from aloha_mri.corrections.epi.estimation import Estimate, follow, learn, line_step
from aloha_mri.corrections.epi.linear import Phase
from aloha_mri.corrections.epi.navigators import FirstPairs, Navigators, phase_of
from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.irls.tuning import MOST_STEP
from aloha_mri.solver.lattice import MOST_FACTOR


class Epi(Gadget):
    """Removes EPI's ghost. Other scans pass unchanged."""

    takes = (Kind.KSPACE,)

    correction: Literal["none", "linear", "aloha"] = Field(
        "aloha", description="linear: a constant and a slope. aloha: that, and then the aloha gadget on each polarity."
    )

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        navigators, slices = FirstPairs(), defaultdict[Hashable, _Slice](_Slice)
        polarities = _Polarities()
        for message in messages:
            if isinstance(message, Navigators):
                navigators.add(message.readouts)
            elif isinstance(message, KSpace) and isinstance(message.encoding, EchoTrain) and self.correction != "none":
                buffer = polarities.supplied(message)
                place = int(buffer.frames[0].head["measurement_uid"]), *buffer.location, buffer.data.shape[-1]
                buffer = slices[place].corrected(buffer, navigators)
                yield _with_groups(buffer, self.correction == "aloha")
            else:
                yield message


def _trains(buffer: KSpace) -> EchoTrain:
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


class _Polarities:
    """Some writers set no reverse flag. The echoes alternate all the same, and may still be in the order of time."""

    def __init__(self) -> None:
        self._mirroring = defaultdict[int, float](float)  # by encoding space: a dark image alone would toss a coin

    def supplied(self, buffer: KSpace) -> KSpace:
        trains, at = _trains(buffer), _central(buffer)
        if trains.backward.any():
            return buffer
        backward, data = trains.echo % 2 == 1, buffer.data
        self._mirroring[buffer.space] += linear.mirroring(data[:, *at], np.flatnonzero(trains.shot[at] == 0))
        warning = "no EPI readout is flagged as reversed; taking every second one as such"
        if self._mirroring[buffer.space] > 0:
            data = np.where(backward[..., None], data[..., ::-1], data)
            warning += " and turning it round, so check left and right"
            if buffer.reference is not None and _zigzags(buffer.reference[:, buffer.reference.shape[1] // 2]):
                doubt = "the reference lines alternate too, and are not turned round; set the readouts' reverse flags"
                buffer = buffer.warned(doubt, reliable=False)
        return replace(buffer, data=data, encoding=replace(trains, backward=backward)).warned(warning)


class _Slice:
    """What has been learned of one slice's phase."""

    def __init__(self) -> None:
        self._own: Estimate | None = None
        self._of_reference: Estimate | None = None

    def corrected(self, buffer: KSpace, navigators: FirstPairs) -> KSpace:
        trains, at = _trains(buffer), _central(buffer)
        # Each shot may have a phase of its own, so one alone must tell the polarities', if reference lines unfold it.
        alone = buffer.reference is not None and _are_interleaved(trains.shot[at])
        kspace, backward = buffer.data[:, *at], trains.backward[at]
        kspace = kspace * (trains.shot[at] == 0)[:, None] if alone else kspace
        if self._own and self._own.settled:
            self._own = follow(self._own, kspace, backward)
        else:
            self._own = self._learned(
                buffer, kspace, backward, phase_of(navigators.of(buffer.location), buffer.data.shape[-1])
            )
        data = linear.corrected(buffer.data, trains.backward, self._own.phase) * buffer.mask
        buffer = replace(buffer, data=data, reference=self._reference(buffer))
        for found in filter(None, (self._of_reference, self._own)):
            buffer = buffer.found(*found.findings)
        return buffer.noted(AlohaEpiCorrection="linear")

    def _learned(self, buffer: KSpace, kspace: Array, backward: Array, navigators: Phase | None) -> Estimate:
        self._of_reference = _of_reference(buffer, navigators)
        reference = self._reference(buffer)
        own = learn(kspace, backward, None if reference is None else reference[:, reference.shape[1] // 2], navigators)
        # Even steps look alike in a reference that is shifted.
        if own.fill and line_step(np.asarray(kspace.any(axis=(0, 2)))) % 2 == 0:
            self._of_reference = _of_reference(buffer, own.phase)
        return own

    def _reference(self, buffer: KSpace) -> Array | None:
        backward = _trains(buffer).reference_backward
        if buffer.reference is None or backward is None or self._of_reference is None:
            return buffer.reference
        return linear.corrected(buffer.reference, backward, self._of_reference.phase)


def _of_reference(buffer: KSpace, expected: Phase | None) -> Estimate | None:
    """None for reference lines that have no ghost: a gradient echo, or the mean of both polarities."""
    reference, backward = buffer.reference, _trains(buffer).reference_backward
    if reference is None or backward is None or backward.all():
        return None
    kz = reference.shape[1] // 2
    return learn(reference[:, kz], backward[kz], None, expected)


def _with_groups(buffer: KSpace, wanted: bool) -> KSpace:
    """Name the groups of lines that the aloha gadget is to complete apart: each polarity of each shot."""
    trains, single_plane = _trains(buffer), buffer.mask.shape[:2] == (1, 1)
    spacing = 2 * line_step(trains.shot[_central(buffer)] == 0)  # between the lines of a group
    separable = buffer.reference is not None and spacing <= min(0.9 * len(buffer.data), MOST_FACTOR)
    shots, groups = trains.shot[0, 0] * (separable and _are_interleaved(trains.shot[0, 0])), None
    unfolds = not buffer.has_gaps or (buffer.reference is not None and spacing // 2 <= min(len(buffer.data), MOST_STEP))
    both = len(set(trains.backward[0, 0][trains.shot[0, 0] >= 0])) == 2
    if wanted and single_plane and both and (shots.max() > 0 or unfolds):
        groups = 2 * np.maximum(shots, 0) + trains.backward[0, 0]
    return replace(buffer, encoding=replace(trains, shot_polarity=groups, copies=spacing))
