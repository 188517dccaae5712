"""Completed k-space, with what was chosen and found on the way."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from aloha_mri.data.finding import MARK, VETO, Findings, Rule, active, unnamed, warnings_of
from aloha_mri.data.judged import Judged
from aloha_mri.solver.backend import Tensor
from aloha_mri.solver.job import Settings
from aloha_mri.solver.quality.error import ErrorEstimate

EMPTY_PARTITION = Rule("empty-partition", MARK, "a partition has no samples in this frame, so the image lacks data")
FAINT_PLANE = Rule(
    "faint-plane",
    VETO,
    "the solver doubts a plane of the stack that is nearly empty, which does not mark the volume",
    share=0.05,  # of the brightest plane's energy
)

ByFrame = tuple[Findings, ...]  # a volume is one frame


@dataclass(frozen=True, init=False)
class Completion(Judged):
    kspace: Tensor
    settings: Settings  # what was chosen
    acceleration: float
    errors: tuple[ErrorEstimate, ...]  # of each frame, or none at all
    frame_findings: ByFrame
    findings: Findings  # of all frames

    def __init__(
        self,
        kspace: Tensor,
        settings: Settings,
        acceleration: float,
        warnings: tuple[str, ...] | None = None,
        reliable: bool | None = None,
        frame_warnings: tuple[tuple[str, ...], ...] | None = None,
        errors: tuple[ErrorEstimate, ...] = (),
        frame_findings: ByFrame = (),
        findings: Findings | None = None,
    ) -> None:
        if frame_warnings is not None:
            frame_findings = tuple(unnamed(own, reliable=not own) for own in frame_warnings)
        findings = active(chain(*frame_findings)) if findings is None else findings
        self._set(locals())

    @property
    def frame_warnings(self) -> tuple[tuple[str, ...], ...]:
        return tuple(map(warnings_of, self.frame_findings))

    def with_errors(self, errors: Sequence[ErrorEstimate]) -> "Completion":
        """With an estimate for each frame. One that is too high marks its frame."""
        by_frame = tuple(own + error.findings for own, error in zip(self.frame_findings, errors, strict=True))
        return replace(self, frame_findings=by_frame, errors=tuple(errors)).found(*chain(*by_frame))


def joined(planes: Sequence[Completion], planned: Sequence[ByFrame], frames: int) -> Completion:
    """Of a stack's planes, whose sampling checks gave `planned`. It has the brightest one's settings and no k-space."""
    energies = [np.square(np.abs(plane.kspace), dtype=np.float64).sum() for plane in planes]
    by_frame = first_findings(planned, frames)
    for plane, energy in zip(planes, energies, strict=True):
        more = first_findings([by_frame, plane.frame_findings], frames)
        share = energy / max(energies) if any(energies) else 1.0
        if more != by_frame and not FAINT_PLANE.below(share, FAINT_PLANE.share):
            by_frame = more
    errors: tuple[ErrorEstimate, ...] = ()
    if all(len(plane.errors) == len(planes[0].errors) > 0 for plane in planes) and any(energies):
        means = np.average([plane.errors for plane in planes], axis=0, weights=energies)
        errors = tuple(ErrorEstimate(*frame) for frame in means.tolist())
    brightest = planes[int(np.argmax(energies))]
    return Completion(None, brightest.settings, brightest.acceleration, errors=errors, frame_findings=by_frame)


def first_findings(planes: Iterable[ByFrame], frames: int) -> ByFrame:
    """For each frame, those of the first plane that has any. Other planes would repeat them with other figures."""
    by_frame: ByFrame = ((),) * frames
    for own in planes:
        padded = own + (EMPTY_PARTITION.fire(),) * (frames - len(own))
        by_frame = tuple(old or new for old, new in zip(by_frame, padded, strict=True))
    return by_frame
