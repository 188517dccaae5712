"""The k-space buffer that flows from the accumulator to the image gadget."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_mri.data.encoding import Encoding
from aloha_mri.data.finding import Finding, Findings
from aloha_mri.data.judged import Judged
from aloha_mri.data.released import NOT_GIVEN, ReleasedKSpace
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Space
from aloha_mri.mrd.layout import Head
from aloha_mri.mrd.messages import Meta
from aloha_mri.solver.encodings.cartesian import Cartesian
from aloha_mri.solver.threads import share_out


@dataclass(frozen=True, eq=False, init=False)
class Frame(Judged):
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


@dataclass(frozen=True, eq=False, init=False)
class KSpace(Judged, ReleasedKSpace):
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
    unfilled: "KSpace | None"  # this buffer before any gap was filled, if a noise map will need it
    findings: Findings
    encoding: Encoding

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
        given_up: bool | None = None,
        trains: Any = NOT_GIVEN,
        samples: Any = NOT_GIVEN,
        unfilled: "KSpace | None" = None,
        findings: Findings = (),
        encoding: Encoding | None = None,
    ) -> None:
        self._set(locals() | {"meta": meta or {}, "encoding": encoding or Cartesian()})
        self._set_released(given_up, trains, samples)

    @property
    def space(self) -> int:
        return int(self.frames[0].head["encoding_space_ref"])

    @property
    def location(self) -> tuple[int, int]:
        """The same for all echoes, sets and frames of a slice."""
        return self.space, int(self.frames[0].head["idx"]["slice"])

    @property
    def acceleration(self) -> float:
        return self.encoding.acceleration(self.mask, self.extent)

    @property
    def has_gaps(self) -> bool:
        """Whether samples inside the extent are neither measured nor filled."""
        return any(map(self.frame_has_gaps, range(len(self.mask))))

    @property
    def gaps(self) -> list[bool]:
        """Whether each frame has some."""
        return [self.frame_has_gaps(index) for index in range(len(self.mask))]

    def frame_has_gaps(self, index: int) -> bool:
        return not self.completed and self.encoding.has_gaps(self.mask[index], self.extent)

    def with_frames(self, frames: Sequence[Frame]) -> "KSpace":
        """A finding or a mark that all the frames share becomes the buffer's too."""
        shared = (each for each in frames[0].findings if all(each in frame.findings for frame in frames))
        buffer = replace(self, frames=tuple(frames)).found(*shared)
        return buffer.warned(reliable=not buffer.reliable or any(frame.reliable for frame in frames))

    def found_in_frames(self, findings: Iterable[Iterable[Finding]]) -> "KSpace":
        return self.with_frames([frame.found(*own) for frame, own in zip(self.frames, findings, strict=True)])

    def noted(self, **meta: object) -> "KSpace":
        return replace(self, meta=self.meta | {name: str(value) for name, value in meta.items()})

    def mixed(self, matrix: Array, in_place: bool = False) -> "KSpace":
        """Other channels: a (new, old) matrix on data, reference and samples alike. `in_place` needs a square one."""

        def apply(array: Array) -> Array:
            result = array if in_place else np.empty((len(matrix), *array.shape[1:]), array.dtype)

            def of_plane(plane: Any) -> None:
                mixed = matrix.astype(array.dtype) @ array[:, *plane].reshape(len(array), -1)
                result[:, *plane] = mixed.reshape(-1, *array.shape[-2:])

            share_out(of_plane, list(np.ndindex(array.shape[1:-2])), array.size)
            return result

        reference = None if self.reference is None else apply(self.reference)
        return replace(self, data=apply(self.data), reference=reference, encoding=self.encoding.mixed(matrix))
