"""A first pass over an array: which samples were measured, and where its signal lies."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.readers.arrays import SAMPLE_AXES, NamedArray

_SPATIAL = SAMPLE_AXES[1:]


@dataclass(frozen=True)
class ArrayStatistics:
    array: NamedArray
    power: dict[str, Array]  # along each axis but slice and echo: the mean of the measured samples, or zero
    lines: int
    samples: int  # measured, in one coil
    blank_images: int
    coils_differ: bool  # in which samples they measured
    alike: dict[str, float]  # how each coil and frame correlates with the next; NaN where that is not known

    def measured(self, axis: str) -> Array:
        return np.flatnonzero(self.power[axis])

    def contrast(self, axis: str) -> float:
        power = self.power[axis][self.measured(axis)]
        return float(power.max() / np.quantile(power, 0.25, method="lower"))

    def off_centre(self, axis: str) -> float:
        """How far the peak lies from the middle, as a share of the axis."""
        size = len(self.power[axis])
        return abs(int(self.power[axis].argmax()) - size // 2) / size


def statistics_of(array: NamedArray) -> ArrayStatistics:
    power, counts = ({name: np.zeros(array.sizes[name]) for name in ("frame", *SAMPLE_AXES)} for _ in range(2))
    lines = blank_images = 0
    coils_differ = False
    first_frames: list[Array] = []
    for place, kspace in array.images():
        measured = kspace.any(axis=0)
        lines += int(measured.any(axis=-1).sum())
        blank_images += not measured.any()
        total = np.zeros(measured.shape)
        for coil, samples in enumerate(kspace):
            total += (squares := np.square(np.abs(samples), dtype=np.float64))
            power["coil"][coil] += squares.sum()
            coils_differ |= bool(0 < np.count_nonzero(samples) < 0.9 * np.count_nonzero(measured))
        counts["coil"] += measured.sum()
        for sums, values in ((power, total), (counts, measured)):
            sums["frame"][place["frame"]] += values.sum()
            for index, name in enumerate(_SPATIAL):
                sums[name] += values.sum(axis=tuple({0, 1, 2} - {index}))
        if "frame" in array.names and not array.stored.labelled and len(first_frames) < 2:
            first_frames.append(kspace)
    alike = {
        "frame": _correlation(*first_frames) if len(first_frames) > 1 else np.nan,
        "coil": _correlation(first_frames[0][1:], first_frames[0][:-1]) if first_frames else np.nan,
    }
    means = {name: sums / np.maximum(counts[name], 1) for name, sums in power.items()}
    return ArrayStatistics(array, means, lines, int(counts["x"].sum()), blank_images, coils_differ, alike)


def _correlation(first: Array, second: Array) -> float:
    """Over the samples that both have; NaN if there are none."""
    both = (first != 0) & (second != 0)
    first, second = first[both].astype(complex), second[both].astype(complex)
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(abs(np.vdot(first, second)) / scale) if scale else np.nan
