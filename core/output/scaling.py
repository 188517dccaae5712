"""Windows, and integer pixels with one recorded scale a series.

Viewers round rescaled values to whole numbers, so a slope of 1e-9 shows black. The rescale and the window are therefore
in stored units, as a scanner's are, and the true scale travels beside them. Only a map rescales to its unit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aloha_mri.data.finding import WARNING, Rule
from aloha_mri.errors import UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Image
from aloha_mri.mrd.layout import ImageType
from aloha_mri.mrd.messages import Meta

BRIGHT_PERCENTILE = 99.5
_HEADROOM = 4  # later slices and enhancing frames are brighter than the first image
_MOST_GAIN = 1 << 14  # rescaled values must fit a viewer's 32 bits

CLIPPED = Rule(
    "integers-clipped",
    WARNING,
    "pixels were clipped to the integer scale that the series' first image fixed; use float output",
)
BLACK = Rule(
    "integers-black",
    WARNING,
    "an image is all black on the integer scale that its series' first image fixed; use float output",
)


class IntegerScale(NamedTuple):
    """value = slope * gain * integer + intercept. A gain makes room for more than the series' slope can hold."""

    slope: float
    intercept: float
    top: int
    gain: int = 1

    @property
    def step(self) -> float:
        return self.slope * self.gain

    def gain_for(self, highest: float) -> int:
        return max(1, math.ceil(round((highest - self.intercept) / self.slope) / self.top))


def bright_level(pixels: Array) -> float:
    """A percentile, since one hot pixel would darken the rest. Never zero."""
    magnitude = np.abs(_finite(pixels))
    return float(np.percentile(magnitude, BRIGHT_PERCENTILE) or magnitude.max() or 1)


def window_meta(pixels: Array, is_phase: bool = False) -> Meta:
    width = 2 * np.pi if is_phase else bright_level(pixels)
    return {"WindowCenter": f"{0 if is_phase else width / 2:.6g}", "WindowWidth": f"{width:.6g}"}


def is_phase(image: Image) -> bool:
    return bool(image.head["image_type"] == ImageType.PHASE)


def is_integer(image: Image) -> bool:
    return image.data.dtype.kind in "iu"


def fits_dicom(image: Image) -> bool:
    """Whether DICOM can hold the image, once it is scaled to integers."""
    return len(image.data) == 1 and (image.data.itemsize == 2 if is_integer(image) else image.data.dtype.kind == "f")


def map_unit(image: Image) -> str:
    """Empty unless the image is a map."""
    return str(image.meta.get("AlohaUnit", ""))


def true_scale(image: Image) -> tuple[float, float]:
    """An integer image's slope and intercept. Plug-ins and old journals have them in the rescale."""
    return (
        image.number("AlohaValueSlope", image.number("RescaleSlope", 1)),
        image.number("AlohaValueIntercept", image.number("RescaleIntercept", 0)),
    )


def values(image: Image) -> Array:
    """The pixels with any integer scaling undone."""
    if not is_integer(image):
        return image.data
    slope, intercept = true_scale(image)
    scaled: Array = image.data.astype(np.float32) * slope + intercept
    return scaled


def to_integers(image: Image, scale: IntegerScale, dtype: str = "uint16") -> Image:
    levels = np.rint((np.nan_to_num(image.data).astype(np.float64) - scale.intercept) / scale.step)
    pixels = np.clip(levels, 0, scale.top).astype(dtype)
    clipped = CLIPPED.above(levels.max(), scale.top) or CLIPPED.below(levels.min(), 0)
    findings = clipped or BLACK.when(image.data.any() and not pixels.any())
    return _described(image.with_data(pixels), scale).found(*findings)


def viewable(image: Image) -> Image:
    """An integer image with its rescale and window as a viewer needs them, whoever made it."""
    if "AlohaValueSlope" in image.meta:
        return image
    return _described(image, IntegerScale(*true_scale(image), max(1, int(image.data.max()))))


def series_to_integers(series: Sequence[Image]) -> list[Image]:
    """For a file: the units that a stream would have, and one gain for the whole series, so that nothing clips."""
    if is_integer(series[0]):
        return list(series)
    ranges = [(data.min(), data.max()) for data in (_finite(image.data.real) for image in series)]
    lowest, highest = float(np.min(ranges)), float(np.max(ranges))
    first = min(series, key=lambda image: (not image.data.any(), image.index))
    scale = _with_headroom(first, 16)
    if scale.gain_for(highest) > _MOST_GAIN or lowest < scale.intercept - scale.slope / 2:
        scale = _scale(first, lowest, highest, 16)
    return [to_integers(image, scale._replace(gain=scale.gain_for(highest))) for image in series]


class StreamScales:
    """For a stream: each series' first image that is not black fixes its scale."""

    def __init__(self, bits: int = 16, dtype: str = "uint16", *, with_gain: bool = False) -> None:
        """`with_gain`, an image that would clip gets a rescale slope of its own. That is for DICOM, not a scanner."""
        self._bits, self._dtype, self._with_gain = bits, dtype, with_gain
        self._scales: dict[int, IntegerScale] = {}

    def scale_of(self, image: Image) -> IntegerScale:
        scale = self._scales.get(image.series) or _with_headroom(image, self._bits)
        if image.data.any():
            self._scales[image.series] = scale
        return scale

    def apply(self, image: Image) -> Image:
        if is_integer(image):
            return image
        scale = self.scale_of(image)
        if self._with_gain:
            scale = scale._replace(gain=min(scale.gain_for(float(_finite(image.data).max())), _MOST_GAIN))
        return to_integers(image, scale, self._dtype)


def _finite(pixels: Array) -> Array:
    finite: Array = np.nan_to_num(pixels, posinf=0, neginf=0)
    return finite


def _with_headroom(image: Image, bits: int) -> IntegerScale:
    data = _finite(image.data.real)
    return _scale(image, _HEADROOM * float(data.min()), max(_HEADROOM * bright_level(data), float(data.max())), bits)


def _scale(image: Image, lowest: float, highest: float, bits: int) -> IntegerScale:
    if np.iscomplexobj(image.data):
        raise UnsupportedError("complex images have no integer or DICOM form; set image.output to magnitude,phase")
    top = (1 << bits) - 1
    lowest, highest = (-np.pi, np.pi) if is_phase(image) else (min(0.0, lowest), highest)
    # Rounded as DICOM's 16 characters will hold them, so that the recorded scale is the one applied.
    return IntegerScale(float(f"{(highest - lowest) / top or 1:.7g}"), float(f"{lowest:.7g}"), top)


def _described(image: Image, scale: IntegerScale) -> Image:
    """With the meta that say what its integers mean. MRD and DICOM both apply the window after the rescale."""
    slope, intercept = (scale.step, scale.intercept) if map_unit(image) else (scale.gain, 0)
    width = slope * (scale.top if is_phase(image) else bright_level(image.data))
    centre = intercept + width / 2
    if not map_unit(image) or width > 100:  # scanners read whole numbers
        centre, width = round(centre), max(2, round(width))
    return image.with_data(
        image.data,
        RescaleSlope=slope,
        RescaleIntercept=intercept,
        WindowCenter=f"{centre:.10g}",
        WindowWidth=f"{width:.10g}",
        AlohaValueSlope=scale.step,
        AlohaValueIntercept=scale.intercept,
    )
