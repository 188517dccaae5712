"""The grid of one buffer, from its readouts and the header."""

from dataclasses import dataclass, field

import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting.centre import Evidence
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.partitions import FEWEST_PARTITIONS, is_even
from aloha_mri.sorting.placement import Axis, place_steps
from aloha_mri.sorting.steps import STEPS

_SPARSEST = 16  # rows for each that is measured, on a grid that the header does not announce
_LOPSIDED = 1.5  # pixels this much finer across lines than along them suggest extra lines, not resolution


@dataclass
class Grid:
    axes: list[Axis] = field(default_factory=list)  # (kz, ky, kx)
    starts: Array = field(default_factory=lambda: np.empty(0))  # each readout's first column
    warnings: list[str] = field(default_factory=list)
    reliable: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def doubt(self, warning: str) -> None:
        self.warnings.append(warning)
        self.reliable = False


def lay_out(inventory: Inventory, encoding: Encoding, hints: dict[str, int], forced: dict[str, int | None]) -> Grid:
    """`hints` holds the centres that differ from the header's, so that all buffers of a scan agree."""
    grid = Grid()
    for index, name in enumerate(STEPS):
        add_axis(grid, index, inventory.steps[:, index], inventory.energy, encoding, hints, forced[name])
    size, grid.starts = inventory.columns(encoding.encoded.matrix[2])
    grid.axes.append(Axis(size, 0, slice(0, size), size == encoding.encoded.matrix[2]))
    _compare_sizes(grid, inventory, encoding)
    return grid


def add_axis(
    grid: Grid,
    index: int,
    counters: Array,
    energies: Array,
    encoding: Encoding,
    hints: dict[str, int],
    forced: int | None,
) -> None:
    """Place kz (index 0) or ky (1), from each readout's counter and energy."""
    name, label = STEPS[index], ("partition", "line")[index]
    steps, inverse = np.unique(counters, return_inverse=True)
    size, limit = encoding.encoded.matrix[index], encoding.limits.get(name)
    if label == "partition" and len(steps) == 1:
        grid.axes.append(Axis(1, -int(steps[0]), slice(0, 1), True))
        slices = encoding.limits.get("slice")
        announced = limit.count if limit else 1 if slices and slices.count > 1 else size
        if announced >= FEWEST_PARTITIONS and size > 1:
            grid.doubt(f"the header has {announced} partitions but the data have 1; the image is a projection")
        elif size > 1:
            grid.warnings.append(f"the header has {size} partitions but the data have 1; taking the scan as 2-D")
        return
    energy = np.zeros(len(steps))
    np.maximum.at(energy, inverse, energies)
    evidence = Evidence(steps, energy, size, limit, hints.get(name))
    _refuse_absurd(evidence, label)
    if label == "partition":
        _check_partitions(grid, evidence, encoding)
    axis = place_steps(evidence, forced)
    grid.axes.append(axis)
    centre, stated = axis.size // 2 - axis.shift, evidence.stated
    if centre != stated and forced is None:
        if evidence.peak is not None:
            hints[name] = centre
        grid.warnings.append(
            f"the header puts the centre of k-space at {label} {stated}, the data at {centre}; following the data"
        )


def _refuse_absurd(evidence: Evidence, label: str) -> None:
    if evidence.span > max(2 * evidence.size, _SPARSEST * len(evidence.steps)):
        raise InputError(
            f"{len(evidence.steps)} {label}s are numbered from {evidence.first} to {evidence.last}, where the header's "
            f"matrix has {evidence.size}; correct the readouts' counters"
        )


def _check_partitions(grid: Grid, evidence: Evidence, encoding: Encoding) -> None:
    """A thin object has no echo along kz either, so the header must speak for slices too."""
    count, slices = len(evidence.steps), encoding.limits.get("slice")
    if (evidence.size == 1 or (slices and slices.count == count)) and count > 2 and is_even(evidence.energy):
        grid.doubt("the partitions have no echo, so they may be slices; check the readouts' counters")


def _compare_sizes(grid: Grid, inventory: Inventory, encoding: Encoding) -> None:
    lengths, centres = (inventory.heads[name].astype(np.int64) for name in ("number_of_samples", "center_sample"))
    stated = encoding.encoded.matrix
    if ((centres == 0) | (centres >= lengths)).any():
        grid.warnings.append("the readouts do not say where their echo is (center_sample); taking it from the data")
    elif inventory.misstates_its_echo(stated[2]):
        grid.warnings.append(
            f"center_sample puts the echo at {centres[0]}, the data at {inventory.peak_sample}; following the data"
        )
    elif (2 * centres == lengths).all() and lengths.max() < 0.8 * stated[2]:
        grid.warnings.append(f"the header has {stated[2]} samples a line, the data {lengths.max()}; padding with zeros")
    axes = slice(0 if grid.shape[0] > 1 else 1, 3)
    if grid.shape[axes] == stated[axes]:
        return
    header, data = (" x ".join(map(str, shape[axes][::-1])) for shape in (stated, grid.shape))
    sizes = f"the header's matrix is {header}, but the data need {data}"
    _, fov_y, fov_x = (fov or 1.0 for fov in encoding.encoded.fov)
    if not grid.axes[1].header_fits and grid.shape[1] / fov_y > _LOPSIDED * grid.shape[2] / fov_x:
        grid.doubt(f"{sizes}; if the lines interleave several echoes, state their number as accumulator.echoes")
    else:
        grid.warnings.append(f"{sizes}; following the data")
