"""An array of k-space as a scan. Zeros mark what was not measured."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Findings, Rule
from aloha_mri.mrd import Acquisition, Header
from aloha_mri.mrd.header import Space
from aloha_mri.mrd.layout import CHANCE_ZEROS, ZEROS_MISSING
from aloha_mri.readers import plausibility
from aloha_mri.readers.array_statistics import statistics_of
from aloha_mri.readers.arrays import COUNTERS, NamedArray, StoredArray
from aloha_mri.readers.elements import Tree, bare_header, limit, space
from aloha_mri.readers.reader import ScanReader

USUAL_AXES = Rule("array-axes", WARNING, "taking the axes of {shape} as {axes}; --axes names others")
NO_GEOMETRY = Rule(
    "array-no-geometry", WARNING, "the file has no geometry; taking the pixels and slices as 1 mm, with no orientation"
)
EMPTY_EDGE = Rule(
    "array-empty-edge",
    CHOICE,
    "taking the {value} zeros at the edge of {place} as partial Fourier or padding, not as gaps to fill",
    gaps=3,  # times the longest gap between lines
)
HOLES = Rule("array-holes", CHOICE, "taking the zeros within the array's lines as not measured", share=CHANCE_ZEROS)


class ArrayScan(ScanReader):
    _no_geometry = NO_GEOMETRY

    def __init__(self, stored: StoredArray, axes: str | None) -> None:
        self.kind, self._array = stored.kind, NamedArray(stored, axes)
        self._statistics = statistics_of(self._array)
        plausibility.check(self._statistics)
        self._matrix = tuple(self._array.sizes[name] for name in "zyx")
        self._spans = {axis: self._span(axis) for axis in "zyx"}

    @cached_property
    def header(self) -> Header:
        grid = Space(self._matrix, tuple(map(float, self._matrix)))
        return bare_header(self._array.sizes["coil"], self._encoding(grid, grid))

    def __len__(self) -> int:
        return self._statistics.lines

    def check(self) -> Findings:
        guesses = self._array.announce(USUAL_AXES) + self._no_geometry.fire()
        return guesses + self._array.stored.findings + plausibility.oddities(self._statistics)

    def readouts(self) -> Iterator[Acquisition]:
        span, mm = self._spans["x"], self.header.encodings[0].recon.fov[0]
        columns, centre = slice(span.start, span.stop), self._matrix[2] // 2 - span.start
        return self._array.readouts(lambda kspace: np.argwhere(kspace.any(axis=(0, 3))), columns, centre, mm)

    def _span(self, axis: str) -> range:
        """The part of an axis that the scan set out to cover: without partial Fourier's or padding's zeros."""
        measured, size = self._statistics.measured(axis), self._array.sizes[axis]
        first, stop = int(measured[0]), int(measured[-1]) + 1
        widest = EMPTY_EDGE.gaps * (int(np.diff(measured).max(initial=1)) - 1)
        cut_before = first < size // 2 and EMPTY_EDGE.above(first, widest, place=f"k{axis}")
        cut_after = stop > size // 2 and EMPTY_EDGE.above(size - stop, widest, place=f"k{axis}")
        return range(first if cut_before else 0, stop if cut_after else size)

    def _encoding(self, encoded: Space, recon: Space) -> Tree:
        steps = {
            f"kspace_encoding_step_{step}": limit(self._spans[axis][-1], size // 2, self._spans[axis].start)
            for step, axis, size in ((1, "y", self._matrix[1]), (2, "z", self._matrix[0]))
        }
        within_lines = len(self) * len(self._spans["x"])
        has_holes = HOLES.above((within_lines - self._statistics.samples) / within_lines, HOLES.share)
        return {
            "encodedSpace": space(*encoded),
            "reconSpace": space(*recon),
            "encodingLimits": steps | {name: limit(self._array.sizes[axis] - 1) for name, axis in COUNTERS.items()},
            "trajectory": "cartesian",
            "trajectoryDescription": {"identifier": ZEROS_MISSING} if has_holes else None,
        }
