"""The k-space buffer that flows from the accumulator to the image gadget."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from aloha_mri.data.finding import MARK, WARNING, Finding, Findings, active, is_reliable, unnamed, warnings_of
from aloha_mri.data.samples import Samples
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Space
from aloha_mri.mrd.layout import Head
from aloha_mri.mrd.messages import Meta
from aloha_mri.solver.sampling import corners
from aloha_mri.trajectories.coverage import is_undersampled, visited_share


class _Judged:
    """Warnings and the mark follow from findings. Plug-ins may also give them, as they could when they were fields."""

    findings: Findings

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.findings)

    @property
    def reliable(self) -> bool:
        return is_reliable(self.findings)

    def found(self, *findings: Finding) -> Self:
        changed = copy(self)
        vars(changed)["findings"] = active((*self.findings, *findings))
        return changed

    def warned(self, *warnings: str, reliable: bool = True) -> Self:
        """The same, with warnings that its images will carry."""
        return self.found(*unnamed(warnings, reliable))

    def _set(self, values: dict[str, Any]) -> None:
        """From the arguments of `__init__`."""
        vars(self).update({each.name: values[each.name] for each in fields(cast(Any, self))})
        if values["warnings"] is not None or values["reliable"] is not None:
            warnings = self.warnings if values["warnings"] is None else values["warnings"]
            reliable = self.reliable if values["reliable"] is None else values["reliable"]
            kept = [each for each in self.findings if each.is_silent or each.text in warnings]
            kept = [replace(each, severity=WARNING) if reliable and each.severity is MARK else each for each in kept]
            new = (text for text in warnings if text not in warnings_of(kept))
            vars(self)["findings"] = *kept, *unnamed(new, reliable or not is_reliable(kept))


@dataclass(frozen=True, eq=False, init=False)
class Frame(_Judged):
    head: Head  # of the readout nearest the centre of k-space
    wanted: bool  # False for a neighbour that only lends its samples to the others
    error: float | None  # as estimated, once its k-space is completed
    findings: Findings  # beside those of its buffer, which hold for every frame

    def __init__(
        self,
        head: Head,
        wanted: bool,
        warnings: tuple[str, ...] | None = None,
        reliable: bool | None = None,
        error: float | None = None,
        findings: Findings = (),
    ) -> None:
        self._set(locals())

    # Plug-ins may treat a frame as the named pair (head, wanted) that was released.
    def __iter__(self) -> Iterator[Head | bool]:
        return iter((self.head, self.wanted))

    def __getitem__(self, index: int) -> Head | bool:
        return tuple(self)[index]

    def _replace(self, **changes: Any) -> "Frame":
        return replace(self, **changes)


class Trains(NamedTuple):
    """How EPI read each (frame, kz, ky) line."""

    backward: Array
    shot: Array  # -1 where nothing was measured
    echo: Array  # its place in the shot
    reference_backward: Array | None = None  # (kz, ky), if the reference lines are EPI too
    groups: Array | None = None  # (ky,): set by the epi gadget, for the aloha gadget to complete apart
    copies: int = 2  # of the object along y, ghosts included


@dataclass(frozen=True, eq=False, init=False)
class KSpace(_Judged):
    """One slice or slab, with the frames that are completed together. DC is at n // 2 on each axis."""

    data: Array  # complex64 (coil, frame, kz, ky, kx)
    mask: Array  # bool (frame, kz, ky, kx): what was measured
    extent: tuple[slice, ...]  # (kz, ky, kx): the box that the acquisition covers
    frames: tuple[Frame, ...]
    fov: tuple[float, ...]  # (z, y, x) in mm, of this grid
    recon: Space  # the image to make
    reference: Array | None  # separate calibration lines, (coil, kz, ky, kx)
    averages: float
    noise: float | None  # standard deviation of a complex sample, once known
    completed: bool
    meta: Meta
    given_up: bool  # the gaps stay, and their frames already say why
    trains: Trains | None  # for EPI
    samples: Samples | None  # off the grid: `data` is then their gridding, and `mask` the cells that they visit
    unfilled: "KSpace | None"  # this buffer before any gap was filled, if a noise map will need it
    findings: Findings

    def __init__(
        self,
        data: Array,
        mask: Array,
        extent: tuple[slice, ...],
        frames: tuple[Frame, ...],
        fov: tuple[float, ...],
        recon: Space,
        reference: Array | None = None,
        averages: float = 1.0,
        noise: float | None = None,
        completed: bool = False,
        meta: Meta | None = None,
        warnings: tuple[str, ...] | None = None,
        reliable: bool | None = None,
        given_up: bool = False,
        trains: Trains | None = None,
        samples: Samples | None = None,
        unfilled: "KSpace | None" = None,
        findings: Findings = (),
    ) -> None:
        self._set(locals() | {"meta": meta or {}})

    @property
    def space(self) -> int:
        return int(self.frames[0].head["encoding_space_ref"])

    @property
    def location(self) -> tuple[int, int]:
        """The same for all echoes, sets and frames of a slice."""
        return self.space, int(self.frames[0].head["idx"]["slice"])

    @property
    def acceleration(self) -> float:
        inside = self.mask[:, *self.extent]
        if self.samples:
            return 1 / max(visited_share(inside), 1 / inside.size)
        return inside.size / int(inside.sum())

    @property
    def has_gaps(self) -> bool:
        """Whether samples inside the extent are neither measured nor filled."""
        return any(map(self.frame_has_gaps, range(len(self.mask))))

    def frame_has_gaps(self, index: int) -> bool:
        """The corners of ky-kz, which elliptical scanning leaves out, are no gaps."""
        inside = self.mask[index][self.extent]
        if self.completed or inside.all():
            return False
        if self.samples:
            return not inside.any(axis=(1, 2)).all() or is_undersampled(inside)
        if len(inside) == 1:
            return True
        kz, ky = (size // 2 - box.start for size, box in zip(self.mask.shape[1:3], self.extent, strict=False))
        return not (inside.all(axis=-1) | (corners(inside.shape[:2], (kz, ky)) & ~inside.any(axis=-1))).all()

    def with_frames(self, frames: Sequence[Frame]) -> "KSpace":
        """A finding or a mark that all the frames share becomes the buffer's too."""
        shared = (each for each in frames[0].findings if all(each in frame.findings for frame in frames))
        marked = unnamed((), reliable=any(frame.reliable for frame in frames))
        return replace(self, frames=tuple(frames)).found(*shared, *marked)

    def found_in_frames(self, findings: Iterable[Iterable[Finding]]) -> "KSpace":
        return self.with_frames([frame.found(*own) for frame, own in zip(self.frames, findings, strict=True)])

    def doubted(self, objections: Iterable[Sequence[str]]) -> "KSpace":
        """Mark each frame that has objections."""
        verdicts = zip(self.frames, objections, strict=True)
        return self.with_frames([frame.warned(*said, reliable=not said) for frame, said in verdicts])

    def zero_filled(self, warning: str) -> "KSpace":
        """The buffer with its gaps given up. The frames that have some are marked, and carry the warning."""
        objections = ([warning] * self.frame_has_gaps(index) for index in range(len(self.frames)))
        return replace(self.doubted(objections), given_up=True)

    def noted(self, **meta: object) -> "KSpace":
        return replace(self, meta=self.meta | {name: str(value) for name, value in meta.items()})

    def mixed(self, matrix: Array, in_place: bool = False) -> "KSpace":
        """Other channels: a (new, old) matrix on data, reference and samples alike. `in_place` needs a square one."""

        def apply(array: Array) -> Array:
            result = array if in_place else np.empty((len(matrix), *array.shape[1:]), array.dtype)
            for plane in np.ndindex(array.shape[1:-2]):
                mixed = matrix.astype(array.dtype) @ array[:, *plane].reshape(len(array), -1)
                result[:, *plane] = mixed.reshape(-1, *array.shape[-2:])
            return result

        unchanged = self.samples is not None and self.samples.are_behind(self.data)
        data, samples = apply(self.data), self.samples
        if samples and samples.planes[0].samples.shape[0] == matrix.shape[1]:
            samples = samples.mixed(matrix).behind(data) if unchanged else samples.mixed(matrix)
        return replace(
            self, data=data, reference=None if self.reference is None else apply(self.reference), samples=samples
        )
