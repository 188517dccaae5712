"""The samples behind a buffer that was measured off the grid."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.fourier import Array, to_kspace
from aloha_mri.solver.offgrid import OffGrid, gridded
from aloha_mri.trajectories.coverage import visited


@dataclass(frozen=True, eq=False)
class Samples:
    """As many planes as partitions were measured, each with all of the buffer's frames."""

    planes: tuple[OffGrid, ...]
    partitions: tuple[int, ...]  # the rows of kz that were measured
    transformed: bool  # whether the planes are the partitions' transform along kz, which needs one trajectory for all
    checksum: int = 0  # of the buffer's data, when they last stood for these samples

    def behind(self, data: Array) -> "Samples":
        return replace(self, checksum=_checksum(data))

    def are_behind(self, data: Array) -> bool:
        """False once a gadget has changed the data without the samples."""
        return self.checksum == _checksum(data)

    def mixed(self, matrix: Array) -> "Samples":
        planes = (replace(plane, samples=matrix.astype(np.complex64) @ plane.samples) for plane in self.planes)
        return replace(self, planes=tuple(planes))

    def of_frame(self, index: int) -> "Samples":
        def only(plane: OffGrid) -> OffGrid:
            own = plane.frame == index
            return OffGrid(plane.samples[:, own], plane.positions[own], plane.frame[own] - index)

        return replace(self, planes=tuple(map(only, self.planes)))

    def gridded(self, frames: int, shape: Sequence[int]) -> Array:
        """(coil, frame, kz, ky, kx), by density weights. `shape` is the last three."""
        data = np.zeros((len(self.planes[0].samples), frames, *shape), np.complex64)
        for row, plane in zip(self.partitions, self.planes, strict=True):
            data[:, : plane.frames, row] = gridded(plane, (shape[1], shape[2]))
        self.to_partitions(data)
        return data

    def to_partitions(self, data: Array) -> None:
        """In place, on (coil, frame, kz, ky, kx) that holds each plane at its partition's row."""
        for place in np.ndindex(data.shape[:2]) if self.transformed else ():
            data[place][list(self.partitions)] = to_kspace(data[place][list(self.partitions)], (0,))

    def visited(self, frames: int, shape: Sequence[int]) -> Array:
        """(frame, kz, ky, kx): the cells that a readout ran through."""
        mask = np.zeros((frames, *shape), bool)
        for index, plane in enumerate(self.planes[:1] if self.transformed else self.planes):
            rows = list(self.partitions) if self.transformed else self.partitions[index]
            for frame in range(frames):
                mask[frame, rows] = visited(plane.positions[plane.frame == frame], (shape[1], shape[2]))
        return mask

    def drawn(self, frame: int, shape: Sequence[int], size: tuple[int, int]) -> Array:
        """A frame's trajectory in the middle plane, as a mask of (rows, columns). `shape` ends in (ky, kx)."""
        plane = self.planes[len(self.planes) // 2]
        return visited(plane.positions[plane.frame == frame], size, (size[1] / shape[-1], size[0] / shape[-2]))


def _checksum(data: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(data, np.complex64).data, hash(data.shape) & 0xFFFF)
