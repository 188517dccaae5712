"""A trajectory's unit, and the image to make of it. MRD fixes no unit, so it is the one that fills the header's matrix.

Pairs are (x, y) here, as a trajectory's columns are.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from aloha_mri.data.finding import CHOICE, MARK, WARNING, Finding, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace, Space
from aloha_mri.trajectories.shapes import are_rows

Unit = Literal["per-pixel", "per-fov", "per-metre", "radians", "per-cm", "per-mm", "edge"]

# A trajectory's reach is a share of the way to the matrix's edge.
UNIT_GUESSED = Rule(
    "trajectory-unit-guessed",
    WARNING,
    "the trajectory reaches {value:.4g}, and the header does not settle its unit; taking it as {unit}, so check the "
    "image's scale, or set accumulator.trajectory_unit",
    exact=(0.95, 1.07),
    near=(0.8, 1.15),
    possible=(0.45, 1.5),
)
UNIT_MISFIT = Rule(
    "trajectory-unit-misfit",
    MARK,
    "as {unit}, the trajectory reaches {value:.2g} times as far as the header's matrix; check "
    "accumulator.trajectory_unit",
    least=0.15,
    most=4.5,
)
TWO_PIXEL_SIZES = Rule(
    "trajectory-two-pixel-sizes",
    WARNING,
    "the header's encoded pixels differ in size from the image's; taking the trajectory as counting the image's, so "
    "check the image's scale, or set accumulator.trajectory_unit",
)
NO_MATRIX = Rule(
    "trajectory-no-matrix",
    WARNING,
    "the header has no matrix that can be an image's; taking {size} x {size} from the trajectory, so check the "
    "image's scale, or set accumulator.matrix",
)
NO_FOV = Rule("trajectory-no-fov", WARNING, "the header lacks a field of view; taking the pixels as 1 mm")
COUNTS_READOUTS = Rule(
    "trajectory-matrix-counts-readouts", CHOICE, "the header's matrix counts readouts, so it is not the image's"
)
OBLONG_PIXELS = Rule(
    "trajectory-oblong-pixels", CHOICE, "the header's matrix gives oblong pixels, so it is not the image's", aspect=2.1
)
ENCODED_PIXEL = Rule(
    "trajectory-encoded-pixel",
    CHOICE,
    "the header's encoded pixel is too unlike the image's to be believed, so the image's is used",
    finest=0.75,
    coarsest=4.1,
)
SPOKES_OVERSAMPLED = Rule(
    "spokes-oversampled",
    CHOICE,
    "the spokes' length does not fit the header's oversampling; taking them as reaching the edge of its matrix",
    least=0.8,
    most=1.15,
)

_WORDS: dict[Unit, str] = {
    "per-pixel": "cycles a pixel",
    "per-fov": "cycles a field of view",
    "per-metre": "1/m",
    "radians": "radians a pixel",
    "per-cm": "1/cm",
    "per-mm": "1/mm",
    "edge": "reaching the edge of the header's matrix",
}
_USUAL = ("per-pixel", "per-fov", "per-metre", "radians")  # the others fit by chance too easily to go unremarked
_SAME = 0.03
_FEWEST_PIXELS = 4


class Scale(NamedTuple):
    unit: Unit
    factors: Array  # from the trajectory's unit to cycles in the image's field of view
    matrix: Array  # of the image
    fov: Array  # of the image, in mm
    findings: Findings = ()

    def found(self, *findings: Finding) -> "Scale":
        return self._replace(findings=(*self.findings, *findings))


class _Image(NamedTuple):
    """What the header says, as far as it can be true."""

    matrix: Array
    fov: Array
    pixel: Array  # as acquired, in mm
    encoded_fov: Array


def find_scale(
    paths: Sequence[Array], encoding: EncodingSpace, unit: Unit | None, size: int | None, readouts: int
) -> Scale:
    """`unit`, and the image's `size` along x, are the user's. One frame has so many `readouts`."""
    reach = np.maximum(np.max([np.abs(path).max(axis=0) for path in paths], axis=0), 1e-30)
    radius = max(float(np.hypot(*path.T).max()) for path in paths)
    image = _read_header(encoding, are_rows(paths), size, readouts)
    if image is None:
        return _without_a_matrix(paths, float(reach.max()), encoding, unit)
    if reach.min() < UNIT_GUESSED.near[0] * radius and len(paths) <= 4:  # so few spokes miss the axes
        reach = np.full(2, radius)
    readings = [reading for reading in _readings(image, reach) if unit in (None, reading.unit)]
    chosen, sure = (min(readings, key=_Reading.misfit), True) if unit else _choose(readings)
    if unit:
        findings = _outside(UNIT_MISFIT, chosen.fill.max(), UNIT_MISFIT.least, UNIT_MISFIT.most, unit=_WORDS[unit])
    elif not sure:
        findings = UNIT_GUESSED.fire(radius, unit=_WORDS[chosen.unit])
    else:
        counts_pixels = chosen.unit in ("per-pixel", "radians")
        findings = TWO_PIXEL_SIZES.when(counts_pixels and _has_two_pixel_sizes(encoding, image))
    return Scale(chosen.unit, chosen.per_mm * image.fov, image.matrix, image.fov, findings + _lacks_a_fov(encoding))


def spoke_scale(samples: float, encoding: EncodingSpace, size: int | None, readouts: int) -> Scale:
    """For spokes that are measured in samples, and have that many on their longer side."""
    image = _read_header(encoding, False, size, readouts)
    if image is None:
        return _without_a_matrix([], samples, encoding, "per-fov")
    per_mm = np.full(2, 1 / image.encoded_fov[0])
    reach = 2 * samples * per_mm[0] * image.pixel[0]
    if _outside(SPOKES_OVERSAMPLED, reach, SPOKES_OVERSAMPLED.least, SPOKES_OVERSAMPLED.most):
        per_mm = np.full(2, 1 / (2 * samples * image.pixel[0]))
    return Scale("per-fov", per_mm * image.fov, image.matrix, image.fov, _lacks_a_fov(encoding))


def _outside(rule: Rule, value: float, least: float, most: float, **words: str) -> Findings:
    return rule.below(value, least, **words) or rule.above(value, most, **words)


class _Reading(NamedTuple):
    unit: Unit
    per_mm: Array  # cycles a millimetre, for each of the trajectory's units
    fill: Array  # how far it then reaches towards the matrix's edge

    def misfit(self) -> float:
        return float(np.abs(np.log(self.fill)).sum())

    def fills(self, bounds: tuple[float, float]) -> bool:
        return bool(bounds[0] <= self.fill.max() <= bounds[1])


def _readings(image: _Image, reach: Array) -> Iterator[_Reading]:
    """Of two that fit alike, the earlier wins."""
    fovs = image.fov, image.encoded_fov, image.fov[[0, 0]], image.fov[[1, 1]], image.encoded_fov[[0, 0]]
    lengths: list[tuple[Unit, Array | float]] = [
        ("per-pixel", image.pixel),
        *(("per-fov", fov) for fov in fovs),
        ("per-metre", 1000),
        ("radians", 2 * np.pi * image.pixel),
        ("per-cm", 10),
        ("per-mm", 1),
        ("edge", float((2 * reach * image.pixel).max())),
    ]
    for unit, millimetres in lengths:
        per_mm = np.ones(2) / millimetres
        yield _Reading(unit, per_mm, 2 * reach * per_mm * image.pixel)


def _choose(readings: list[_Reading]) -> tuple[_Reading, bool]:
    """The best reading, and whether it is beyond doubt."""
    *named, edge = readings
    usual = [reading for reading in named if reading.unit in _USUAL]
    exact, near, possible = UNIT_GUESSED.exact, UNIT_GUESSED.near, UNIT_GUESSED.possible
    for among, bounds, sure in ((usual, exact, True), (named, exact, False), (usual, near, True)):
        if fitting := [reading for reading in among if reading.fills(bounds)]:
            best = min(fitting, key=_Reading.misfit)
            rivals = (each for each in fitting if each.unit != best.unit)
            return best, sure and all(np.allclose(each.per_mm, best.per_mm, _SAME, 0) for each in rivals)
    return min((reading for reading in usual if reading.fills(possible)), key=_Reading.misfit, default=edge), False


def _pairs(space: Space) -> tuple[Array, Array]:
    return np.array(space.matrix[:0:-1]), np.array(space.fov[:0:-1], float)


def _read_header(encoding: EncodingSpace, rows: bool, size: int | None, readouts: int) -> _Image | None:
    """None if it has no matrix. Writers often put the numbers of samples and readouts in its place."""
    (encoded, encoded_fov), (matrix, fov) = _pairs(encoding.encoded), _pairs(encoding.recon)
    if not matrix.all():
        matrix = np.round(encoded * (fov / encoded_fov if fov.all() and encoded_fov.all() else 1)).astype(int)
    if not fov.all():
        along_x = encoded[0] == 2 * matrix[0] and encoded_fov[0] == 2 * encoded_fov[1]
        fov = encoded_fov / ((2, 1) if along_x else 2 if (encoded == 2 * matrix).all() else 1)
    if size:
        fov = fov if fov.all() else np.full(2, float(size))
        matrix = np.maximum(np.round(size * fov / fov[0]).astype(int), 1)
    elif matrix.min() < _FEWEST_PIXELS:
        return None
    # A field of view that repeats the matrix is a placeholder, and vouches for nothing.
    has_square_pixels = fov.all() and (fov != matrix).any() and math.isclose(*fov / matrix, rel_tol=_SAME)
    fov = fov if fov.all() else matrix.astype(float)
    pixel = fov / matrix
    aspect, lines = pixel.max() / pixel.min(), encoding.limits.get("kspace_encode_step_1")
    counts_readouts = matrix[0] != matrix[1] and matrix[1] in (readouts, lines and lines.count)
    if not (rows or size) and (
        COUNTS_READOUTS.when(counts_readouts and not has_square_pixels)
        or OBLONG_PIXELS.above(aspect, OBLONG_PIXELS.aspect)
    ):
        return None
    if not (encoded.all() and encoded_fov.all()):
        return _Image(matrix, fov, pixel, fov * (2 if encoded[0] == 2 * matrix[0] else 1))
    coarseness = encoded_fov / encoded / pixel
    if not rows and not math.isclose(*coarseness, rel_tol=_SAME):
        # Only x can be meant, and only by a writer who states its oversampling.
        coarseness = coarseness[[0, 0]] if encoded_fov[0] > fov[0] else np.ones(2)
    rule = ENCODED_PIXEL
    if not (size or rule.below(coarseness.min(), rule.finest) or rule.above(coarseness.max(), rule.coarsest)):
        pixel = pixel * coarseness
    return _Image(matrix, fov, pixel, encoded_fov)


def _has_two_pixel_sizes(encoding: EncodingSpace, image: _Image) -> bool:
    """Whether the encoded space looks like an image's, and yet was not believed."""
    encoded, fov = _pairs(encoding.encoded)
    if not (encoded.all() and fov.all()):
        return False
    coarseness = fov / encoded / image.pixel
    return math.isclose(*coarseness, rel_tol=_SAME) and not math.isclose(coarseness[0], 1, rel_tol=_SAME)


def _without_a_matrix(paths: Sequence[Array], reach: float, encoding: EncodingSpace, unit: Unit | None) -> Scale:
    """A square image with the trajectory's resolution."""
    fov = encoding.recon.fov[2] or encoding.encoded.fov[2]
    step = max((float(np.quantile(np.hypot(*np.diff(path, axis=0).T), 0.9)) for path in paths), default=1.0)
    millimetres = {"per-metre": 1000, "per-cm": 10, "per-mm": 1}.get(unit or "")
    if unit == "per-fov" or (unit is None and reach > _FEWEST_PIXELS and step < UNIT_GUESSED.near[1]):
        unit, factor = "per-fov", 1.0
    elif unit and millimetres and fov:
        factor = fov / millimetres
    else:  # the widest field of view that the readouts' samples allow
        unit, factor = "edge", 1 / max(step, reach / 2048)
    size = 2 * max(math.ceil(reach * factor - 0.01), _FEWEST_PIXELS)
    findings = NO_MATRIX.fire(size=size) + _lacks_a_fov(encoding)
    return Scale(unit, np.full(2, factor), np.full(2, size), np.full(2, fov or float(size)), findings)


def _lacks_a_fov(encoding: EncodingSpace) -> Findings:
    return NO_FOV.when(not (all(encoding.recon.fov[1:]) or all(encoding.encoded.fov[1:])))
