"""A grid's field of view, and the image to make of it. `RULES` fill in what the header lacks, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from aloha_mri.mrd.header import Encoding, Space
from aloha_mri.sorting.grid import Grid

_SQUEEZED = 0.75  # of the acquired samples: no scanner's recon matrix keeps fewer
_MOST_OVERSAMPLING = 8
_PIXEL_MM = 0.005, 100.0  # from microscopy to spectroscopic imaging
_SLICE_MM = 0.02, 1000.0
_NARROWEST_MM = 1.0  # of an image


@dataclass(frozen=True)
class Extent:
    """One axis. Zero stands for a value that is not known yet."""

    name: str  # z, y or x
    samples: int  # of the grid
    acquired: int  # of those, by the header
    fov: float  # of the grid, in mm
    pixels: int  # of the image
    image_fov: float
    warnings: tuple[str, ...] = ()

    def warned(self, warning: str) -> "Extent":
        return replace(self, warnings=(*self.warnings, warning))


def one_partition_is_a_slice(axis: Extent) -> Extent:
    if axis.name != "z" or axis.samples > 1:
        return axis
    thickness = axis.image_fov or axis.fov or 1.0
    return replace(axis, pixels=1, fov=thickness, image_fov=thickness)


def millimetre_pixels_without_a_field_of_view(axis: Extent) -> Extent:
    if axis.fov or axis.image_fov:
        return axis
    return replace(axis, fov=float(axis.samples)).warned("the header lacks a field of view; taking the pixels as 1 mm")


def one_field_of_view_is_in_metres(axis: Extent) -> Extent:
    small, large = sorted((axis.fov, axis.image_fov))
    if not small or not 250 <= large / small <= 4000:
        return axis
    fov, image_fov = (size * (1000 if size == small else 1) for size in (axis.fov, axis.image_fov))
    warning = "the header's encoded and recon fields of view differ a thousandfold; taking the smaller as metres"
    return replace(axis, fov=fov, image_fov=image_fov).warned(warning)


def one_field_of_view_gives_the_other(axis: Extent) -> Extent:
    """An image with fewer pixels than samples is then taken to crop oversampling."""
    kept = min(1.0, axis.pixels / axis.samples) if axis.pixels else 1.0
    return replace(axis, fov=axis.fov or axis.image_fov / kept, image_fov=axis.image_fov or axis.fov * kept)


def acquired_resolution_without_a_matrix(axis: Extent) -> Extent:
    return replace(axis, pixels=axis.pixels or max(1, round(axis.samples * axis.image_fov / axis.fov)))


def warn_of_a_squeezed_image(axis: Extent) -> Extent:
    kept = axis.pixels * axis.fov / axis.image_fov
    if kept >= _SQUEEZED * axis.acquired:
        return axis
    return axis.warned(
        f"the header's recon matrix keeps {round(kept)} of {axis.samples} samples along {axis.name}; if they are "
        "oversampling, its encoded field of view is too small and the image is squeezed"
    )


def warn_of_an_image_beyond_the_encoding(axis: Extent) -> Extent:
    if axis.image_fov <= axis.fov * (1.01 + 1 / axis.samples):  # headers round both to whole pixels
        return axis
    return axis.warned(
        f"the header's image is {axis.image_fov:g} mm along {axis.name}, larger than its encoded field of view of "
        f"{axis.fov:g} mm; it is padded with zeros, and its scale may be wrong"
    )


def warn_of_a_sliver_of_the_encoding(axis: Extent) -> Extent:
    if axis.fov <= _MOST_OVERSAMPLING * axis.image_fov:
        return axis
    return axis.warned(
        f"the header's image is {axis.image_fov:g} mm along {axis.name}, a sliver of its encoded field of view of "
        f"{axis.fov:g} mm; the rest is cut off, so check that both are in millimetres"
    )


def warn_of_pixels_that_no_scanner_makes(axis: Extent) -> Extent:
    is_slice = axis.samples == 1
    smallest, largest = _SLICE_MM if is_slice else _PIXEL_MM
    pixel = axis.image_fov / axis.pixels
    too_narrow = not is_slice and axis.image_fov < _NARROWEST_MM
    if smallest <= pixel <= largest and not too_narrow:
        return axis
    return axis.warned(
        f"the header's field of view of {axis.image_fov:g} mm along {axis.name} gives pixels of {pixel:.2g} mm, which "
        "no scanner makes; do not trust distances, and check that it is in millimetres"
    )


RULES: tuple[Callable[[Extent], Extent], ...] = (
    one_partition_is_a_slice,
    millimetre_pixels_without_a_field_of_view,
    one_field_of_view_is_in_metres,
    one_field_of_view_gives_the_other,
    acquired_resolution_without_a_matrix,
    warn_of_a_squeezed_image,
    warn_of_an_image_beyond_the_encoding,
    warn_of_a_sliver_of_the_encoding,
    warn_of_pixels_that_no_scanner_makes,
)


def geometry(grid: Grid, encoding: Encoding) -> tuple[tuple[float, ...], Space]:
    """The grid's (z, y, x) field of view, and the image. The grid gets the warnings."""
    extents = []
    for index, axis in enumerate(grid.axes):
        extent = Extent(
            name="zyx"[index],
            samples=axis.size,
            acquired=axis.declared.stop - axis.declared.start,
            fov=encoding.encoded.fov[index],
            pixels=encoding.recon.matrix[index] if axis.header_fits else 0,
            image_fov=encoding.recon.fov[index],
        )
        for rule in RULES:
            extent = rule(extent)
        grid.warnings += extent.warnings
        extents.append(extent)
    image = Space(tuple(extent.pixels for extent in extents), tuple(extent.image_fov for extent in extents))
    return tuple(extent.fov for extent in extents), image
