"""The grid of one buffer, from its readouts and the header."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from aloha_mri.data.calibration import Entries
from aloha_mri.data.finding import MARK, WARNING, Finding, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.sorting.bucket import Bucket
from aloha_mri.sorting.centre import CENTRE_FROM_DATA, Evidence
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.partitions import FEWEST_PARTITIONS, PARTITIONS_IN_COUNTER, spread
from aloha_mri.sorting.placement import ECHO_UNSTATED, Axis, acquired_extent, place_steps
from aloha_mri.sorting.steps import STEPS

PROJECTION = Rule(
    "projection", MARK, "the header has {value} partitions but the data have 1; the image is a projection"
)
ONE_PARTITION = Rule(
    "one-partition", WARNING, "the header has {value} partitions but the data have 1; taking the scan as 2-D"
)
SLICES_AS_PARTITIONS = Rule(
    "slices-as-partitions", MARK, "the partitions have no echo, so they may be slices; check the readouts' counters"
)
SHORT_READOUTS = Rule(
    "short-readouts", WARNING, "the header has {stated} samples a line, the data {found}; padding with zeros", share=0.8
)
_SIZES = "the header's matrix is {stated}, but the data need {found}"
MATRIX_FROM_DATA = Rule("matrix-from-data", WARNING, _SIZES + "; following the data")
INTERLEAVED_ECHOES = Rule(
    "interleaved-echoes",
    MARK,
    _SIZES + "; if the lines interleave several echoes, state their number as accumulator.echoes",
    finer=1.5,  # pixels this much finer across lines than along them suggest extra lines, not resolution
)
SHORT_OF_THE_CENTRE = Rule(
    "short-of-centre",
    MARK,
    "the {place} stop short of the centre of k-space; the scan is probably incomplete",
    lines=3,  # the fewest on the short side from which a phase can be told
)
FEWER_LINES = Rule(
    "fewer-lines", WARNING, "the header announces {stated} {place}, but the data span only {value}", share=0.95
)

_SPARSEST = 16  # rows for each that is measured, on a grid that the header does not announce


@dataclass
class Grid:
    axes: list[Axis] = field(default_factory=list)  # (kz, ky, kx)
    starts: Array = field(default_factory=lambda: np.empty(0))  # each readout's first column
    findings: list[Finding] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def add_axis(self, counters: Array, energy: Array, bucket: Bucket, forced: int | None, earlier: Entries) -> None:
        """Place kz, and then ky. `earlier` holds a centre that overruled the header, so that all buffers agree."""
        index, encoding = len(self.axes), bucket.encoding
        name, label = ("centre", bucket.key.grid, index), ("partition", "line")[index]
        steps, inverse = np.unique(counters, return_inverse=True)
        size, limit, slices = encoding.encoded.matrix[index], *map(encoding.limits.get, (STEPS[index], "slice"))
        if label == "partition" and len(steps) == 1:
            self.axes.append(Axis(1, -int(steps[0]), slice(0, 1), True))
            announced = limit.count if limit else 1 if slices and slices.count > 1 else size
            projection = PROJECTION.when(announced >= FEWEST_PARTITIONS and size > 1, announced, FEWEST_PARTITIONS)
            self.findings += projection or ONE_PARTITION.above(size, 1)
            return
        strongest = np.zeros(len(steps))
        np.maximum.at(strongest, inverse, energy)
        evidence = Evidence(steps, strongest, size, limit, earlier.get(name))
        if evidence.span > max(2 * size, _SPARSEST * len(steps)):
            raise InputError(
                f"{len(steps)} {label}s are numbered from {evidence.first} to {evidence.last}, where the header's "
                f"matrix has {size}; correct the readouts' counters"
            )
        # A thin object has no echo along kz either, so the header must speak for slices too.
        if label == "partition" and len(steps) > 2 and (size == 1 or (slices and slices.count == len(steps))):
            self.findings += SLICES_AS_PARTITIONS.above(spread(strongest) / len(steps), PARTITIONS_IN_COUNTER.even)
        self.axes.append(axis := place_steps(evidence, forced))
        centre = axis.size // 2 - axis.shift
        if centre != evidence.stated and forced is None:
            if evidence.peak is not None:
                earlier.put(name, centre)
            self.findings += CENTRE_FROM_DATA.fire(centre, evidence.stated, axis=label)

    def extent_of(self, mask: Array, axes: int = 3) -> tuple[slice, ...]:
        """The box that a (frame, kz, ky, kx) mask covers on its first `axes`. The others count as whole."""
        extent = [axis.declared for axis in self.axes]
        for index in range(axes):
            extent[index] = acquired_extent(np.asarray(mask.any(axis=tuple({0, 1, 2, 3} - {index + 1}))), extent[index])
        for label, axis, covered in zip(("partitions", "lines"), self.axes, extent, strict=False):
            count, declared = covered.stop - covered.start, axis.declared.stop - axis.declared.start
            short_side = min(axis.size // 2 - covered.start, covered.stop - 1 - axis.size // 2)
            short = SHORT_OF_THE_CENTRE.below(short_side, min(SHORT_OF_THE_CENTRE.lines, axis.size // 8), place=label)
            least = FEWER_LINES.share * declared - 1
            self.findings += short or FEWER_LINES.below(count, least, stated=declared, place=label)
        return tuple(extent)


def lay_out(inventory: Inventory, bucket: Bucket, centres: Sequence[int | None], earlier: Entries) -> Grid:
    """`centres` are the user's."""
    grid, stated = Grid(), bucket.encoding.encoded.matrix[2]
    for steps, forced in zip(inventory.steps.T, centres, strict=True):
        grid.add_axis(steps, inventory.energy, bucket, forced, earlier)
    size, grid.starts = inventory.columns(stated)
    grid.axes.append(Axis(size, 0, slice(0, size), size == stated))
    grid.findings += _compare_sizes(grid, inventory, bucket.encoding)
    return grid


def _compare_sizes(grid: Grid, inventory: Inventory, encoding: EncodingSpace) -> Iterator[Finding]:
    lengths, centres = (inventory.heads[name].astype(np.int64) for name in ("number_of_samples", "center_sample"))
    stated, longest = encoding.encoded.matrix, lengths.max()
    if ((centres == 0) | (centres >= lengths)).any():
        yield from ECHO_UNSTATED.fire()
    elif found := inventory.misstated_echo(stated[2]):
        yield from found
    elif (2 * centres == lengths).all():
        yield from SHORT_READOUTS.below(longest, SHORT_READOUTS.share * stated[2], stated=stated[2], found=longest)
    axes = slice(0 if grid.shape[0] > 1 else 1, 3)
    if grid.shape[axes] != stated[axes]:
        header, data = (" x ".join(map(str, shape[axes][::-1])) for shape in (stated, grid.shape))
        _, fov_y, fov_x = (fov or 1.0 for fov in encoding.encoded.fov)
        finer = 0 if grid.axes[1].header_fits else grid.shape[1] / fov_y / (grid.shape[2] / fov_x)
        interleaved = INTERLEAVED_ECHOES.above(finer, INTERLEAVED_ECHOES.finer, stated=header, found=data)
        yield from interleaved or MATRIX_FROM_DATA.fire(stated=header, found=data)
