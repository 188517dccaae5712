"""A grid's field of view, and the image to make of it. `FALLBACKS` fill in what the header lacks, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from aloha_mri.data.finding import CHOICE, WARNING, Findings, Rule
from aloha_mri.mrd.header import EncodingSpace, Space
from aloha_mri.sorting.grid import Grid

NO_FOV = Rule("no-fov", WARNING, "the header lacks a field of view; taking the pixels as 1 mm")
FOV_INFERRED = Rule(
    "fov-inferred",
    CHOICE,
    "the header lacks its encoded or its recon field of view along {place}; inferring it from the other",
)
NO_RECON_MATRIX = Rule(
    "no-recon-matrix", CHOICE, "the header has no recon matrix along {place} that fits; keeping the acquired pixel size"
)
FOV_IN_METRES = Rule(
    "fov-in-metres",
    WARNING,
    "the header's encoded and recon fields of view differ a thousandfold; taking the smaller as metres",
    least=250,
    most=4000,
)
SQUEEZED = Rule(
    "squeezed",
    WARNING,
    "the header's recon matrix keeps {value:.0f} of {samples} samples along {place}; if they are oversampling, its "
    "encoded field of view is too small and the image is squeezed",
    share=0.75,  # of the acquired samples: no scanner's recon matrix keeps fewer
)
FOV_TOO_LARGE = Rule(
    "fov-too-large",
    WARNING,
    "the header's image is {value:g} mm along {place}, larger than its encoded field of view of {fov:g} mm; it is "
    "padded with zeros, and its scale may be wrong",
    ratio=1.01,
)
FOV_TOO_SMALL = Rule(
    "fov-too-small",
    WARNING,
    "the header's image is {value:g} mm along {place}, a sliver of its encoded field of view of {fov:g} mm; the rest "
    "is cut off, so check that both are in millimetres",
    oversampling=8,
)
ODD_PIXELS = Rule(
    "odd-pixels",
    WARNING,
    "the header's field of view of {fov:g} mm along {place} gives pixels of {value:.2g} mm, which no scanner makes; do "
    "not trust distances, and check that it is in millimetres",
    pixel_mm=(0.005, 100.0),  # from microscopy to spectroscopic imaging
    slice_mm=(0.02, 1000.0),
    narrowest_mm=1.0,  # of an image
)


@dataclass(frozen=True)
class Dimension:
    """One axis. Zero stands for a value that is not known yet."""

    name: str  # z, y or x
    samples: int  # of the grid
    acquired: int  # of those, by the header
    fov: float  # of the grid, in mm
    pixels: int  # of the image
    image_fov: float
    findings: Findings = ()

    def found(self, findings: Findings) -> "Dimension":
        return replace(self, findings=self.findings + findings)


def one_partition_is_a_slice(axis: Dimension) -> Dimension:
    if axis.name != "z" or axis.samples > 1:
        return axis
    thickness = axis.image_fov or axis.fov or 1.0
    return replace(axis, pixels=1, fov=thickness, image_fov=thickness)


def millimetre_pixels_without_a_field_of_view(axis: Dimension) -> Dimension:
    if axis.fov or axis.image_fov:
        return axis
    return replace(axis, fov=float(axis.samples)).found(NO_FOV.fire())


def one_field_of_view_is_in_metres(axis: Dimension) -> Dimension:
    small, large = sorted((axis.fov, axis.image_fov))
    rule, ratio = FOV_IN_METRES, large / small if small else 0
    if not (found := rule.when(rule.least <= ratio <= rule.most, ratio, rule.least)):
        return axis
    fov, image_fov = (size * (1000 if size == small else 1) for size in (axis.fov, axis.image_fov))
    return replace(axis, fov=fov, image_fov=image_fov).found(found)


def one_field_of_view_gives_the_other(axis: Dimension) -> Dimension:
    """An image with fewer pixels than samples is then taken to crop oversampling."""
    FOV_INFERRED.when(not (axis.fov and axis.image_fov), place=axis.name)
    kept = min(1.0, axis.pixels / axis.samples) if axis.pixels else 1.0
    return replace(axis, fov=axis.fov or axis.image_fov / kept, image_fov=axis.image_fov or axis.fov * kept)


def acquired_resolution_without_a_matrix(axis: Dimension) -> Dimension:
    NO_RECON_MATRIX.when(not axis.pixels, place=axis.name)
    return replace(axis, pixels=axis.pixels or max(1, round(axis.samples * axis.image_fov / axis.fov)))


def warn_of_a_squeezed_image(axis: Dimension) -> Dimension:
    kept = axis.pixels * axis.fov / axis.image_fov
    return axis.found(SQUEEZED.below(kept, SQUEEZED.share * axis.acquired, place=axis.name, samples=axis.samples))


def warn_of_an_image_beyond_the_encoding(axis: Dimension) -> Dimension:
    widest = axis.fov * (FOV_TOO_LARGE.ratio + 1 / axis.samples)  # headers round both to whole pixels
    return axis.found(FOV_TOO_LARGE.above(axis.image_fov, widest, place=axis.name, fov=axis.fov))


def warn_of_a_sliver_of_the_encoding(axis: Dimension) -> Dimension:
    narrowest = axis.fov / FOV_TOO_SMALL.oversampling
    return axis.found(FOV_TOO_SMALL.below(axis.image_fov, narrowest, place=axis.name, fov=axis.fov))


def warn_of_pixels_that_no_scanner_makes(axis: Dimension) -> Dimension:
    rule, pixel = ODD_PIXELS, axis.image_fov / axis.pixels
    smallest, largest = rule.slice_mm if axis.samples == 1 else rule.pixel_mm
    smallest = smallest if axis.samples == 1 else max(smallest, rule.narrowest_mm / axis.pixels)
    nearest = min(max(pixel, smallest), largest)
    return axis.found(rule.when(pixel != nearest, pixel, nearest, place=axis.name, fov=axis.image_fov))


FALLBACKS: tuple[Callable[[Dimension], Dimension], ...] = (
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


def geometry(grid: Grid, encoding: EncodingSpace) -> tuple[tuple[float, ...], Space]:
    """The grid's (z, y, x) field of view, and the image. The grid gets the findings."""
    extents = []
    for index, axis in enumerate(grid.axes):
        extent = Dimension(
            name="zyx"[index],
            samples=axis.size,
            acquired=axis.declared.stop - axis.declared.start,
            fov=encoding.encoded.fov[index],
            pixels=encoding.recon.matrix[index] if axis.header_fits else 0,
            image_fov=encoding.recon.fov[index],
        )
        for rule in FALLBACKS:
            extent = rule(extent)
        grid.findings += extent.findings
        extents.append(extent)
    image = Space(tuple(extent.pixels for extent in extents), tuple(extent.image_fov for extent in extents))
    return tuple(extent.fov for extent in extents), image
