"""An array of non-Cartesian samples as a scan: x runs along a readout, and y counts the readouts."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.mrd import Acquisition, Header
from aloha_mri.readers.arrays import COUNTERS, NamedArray, StoredArray
from aloha_mri.readers.elements import bare_header, limit, space
from aloha_mri.readers.reader import ScanReader

USUAL_AXES = Rule(
    "array-readout-axes", WARNING, "taking the axes of {shape} as {axes}, with x along a readout; see --axes"
)


class ArrayReadouts(ScanReader):
    """Its header has no matrix in the plane, so the trajectory gives the image's."""

    def __init__(self, stored: StoredArray, axes: str | None) -> None:
        self.kind, self._array = stored.kind, NamedArray(stored, axes)

    @cached_property
    def header(self) -> Header:
        sizes = self._array.sizes
        grid = space((sizes["z"], 0, 0), (float(sizes["z"]), 0.0, 0.0))
        limits = {name: limit(sizes[axis] - 1) for name, axis in COUNTERS.items()}
        limits["kspace_encoding_step_2"] = limit(sizes["z"] - 1, sizes["z"] // 2)
        encoding = {"encodedSpace": grid, "reconSpace": grid, "encodingLimits": limits, "trajectory": "other"}
        return bare_header(sizes["coil"], encoding)

    def __len__(self) -> int:
        return int(np.prod([size for name, size in self._array.sizes.items() if name not in ("coil", "x")]))

    def check(self) -> Findings:
        return self._array.announce(USUAL_AXES)

    def readouts(self) -> Iterator[Acquisition]:
        lines = np.argwhere(np.ones((self._array.sizes["z"], self._array.sizes["y"])))
        return self._array.readouts(lambda _: lines, slice(None), centre=0, mm=self._array.sizes["z"])
