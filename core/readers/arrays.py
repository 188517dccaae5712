"""K-space in a plain array: what its axes are, and its samples one image at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aloha_mri.data.finding import CHOICE, Findings, Rule
from aloha_mri.errors import ConfigError, InputError, one_line
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.layout import ACQUISITION_HEAD, new_head

IMAGE_AXES = ("slice", "frame", "echo")  # one image at each place along them
SAMPLE_AXES = ("coil", "z", "y", "x")
AXES = (*IMAGE_AXES, *SAMPLE_AXES)
COUNTERS = {"slice": "slice", "contrast": "echo", "repetition": "frame"}  # MRD's, and their axes

_SYNONYMS = {"kx": "x", "ky": "y", "kz": "z", "time": "frame", "echoes": "echo"} | {f"{name}s": name for name in AXES}
_NOISE_LINE = 1024  # samples
_NOISE_PEAK = 50  # times the mean power: no Gaussian sample gets there, and every echo does

NOISE_COILS_LAST = Rule(
    "noise-coils-last", CHOICE, "taking the noise array's last axis as the coils, since it is shorter than its first"
)

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class StoredArray:
    path: Path
    kind: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], Array]
    usual_axes: tuple[str, ...]  # by the format's convention; empty if that has nothing for this shape
    labelled: bool  # whether the format says what the axes are, so that the usual ones are no guess
    findings: Findings = ()
    header: Header | None = None  # of the scan that it was made from

    def check_type(self, what: str) -> None:
        if self.dtype.kind != "c" or not all(self.shape):
            raise InputError(f"{self.path} holds {self.dtype} of shape {self.shape}; give complex {what}")

    def as_noise(self) -> list[Acquisition]:
        """All samples as noise lines. The coils are where the format has them, or on the shorter outer axis."""
        self.check_type("noise samples")
        samples = self.read(())
        if self.labelled and "coil" in self.usual_axes:
            samples = np.moveaxis(samples, self.usual_axes.index("coil"), 0)
        elif (samples := samples.squeeze()).ndim < 2:
            samples = samples.reshape(1, -1)
        elif NOISE_COILS_LAST.below(samples.shape[-1], samples.shape[0]):
            samples = np.moveaxis(samples, -1, 0)
        samples = np.array(samples.reshape(len(samples), -1), np.complex64)
        power = np.square(np.abs(samples), dtype=np.float64)
        if not (power.max(axis=1) <= _NOISE_PEAK * power.mean(axis=1)).all():
            raise InputError(f"{self.path} holds a signal, not noise alone; give the noise scan's file")
        return [
            readout(samples[:, start : start + _NOISE_LINE], flags=Flag.NOISE.bit)
            for start in range(0, samples.shape[1], _NOISE_LINE)
        ]


def readout(data: Array, **fields: object) -> Acquisition:
    coils, samples = data.shape
    sizes = {"number_of_samples": samples, "active_channels": coils, "available_channels": coils}
    return Acquisition(new_head(ACQUISITION_HEAD, **sizes, **fields), np.array(data, np.complex64, order="C"))


def mapped(path: Path, dtype: np.dtype[Any], shape: Sequence[int], offset: int, fortran: bool) -> Callable[..., Array]:
    """Reads a part of a raw array. Each read maps the file anew, so that no earlier part stays in memory."""
    return lambda index: np.array(np.memmap(path, dtype, "r", offset, tuple(shape), "F" if fortran else "C")[index])


class NamedArray:
    """A stored array, with the user's names for its axes or the usual ones."""

    def __init__(self, stored: StoredArray, axes: str | None) -> None:
        stored.check_type("k-space")
        if max(stored.shape, default=0) > 0xFFFF:
            raise InputError(f"{stored.path} has the shape {stored.shape}; give k-space on a grid, (coil, y, x)")
        self.stored, self.guessed = stored, axes is None
        self.names = stored.usual_axes if axes is None else _parse(axes, stored.shape)
        named = [name for name in self.names if name]
        if len(self.names) != len(stored.shape) or len(set(named)) < len(named) or not {"y", "x"} <= set(named):
            raise ConfigError(
                f"{stored.path} has the shape {stored.shape}; name each axis once with --axes, from {','.join(AXES)}"
            )
        self.sizes = dict.fromkeys(AXES, 1) | {n: size for n, size in zip(self.names, stored.shape, strict=True) if n}

    def announce(self, rule: Rule) -> Findings:
        """Fires if neither the user nor the format has named the axes."""
        return rule.when(self.guessed and not self.stored.labelled, shape=self.stored.shape, axes=",".join(self.names))

    def images(self) -> Iterator[tuple[dict[str, int], Array]]:
        """Each image's place along `IMAGE_AXES`, and its k-space along `SAMPLE_AXES`."""
        kept = [name for name in self.names if name in SAMPLE_AXES]
        order = [kept.index(name) for name in SAMPLE_AXES if name in kept]
        for indices in np.ndindex(*(self.sizes[name] for name in IMAGE_AXES)):
            place = dict(zip(IMAGE_AXES, indices, strict=True))
            samples = self.stored.read(tuple(slice(None) if n in kept else place.get(n, 0) for n in self.names))
            with np.errstate(over="ignore"):
                samples = samples.astype(np.complex64, copy=False)
            if not np.isfinite(samples).all():
                raise InputError(f"{self.stored.path} holds NaN or infinite samples; write zeros for what is missing")
            yield place, samples.transpose(order).reshape([self.sizes[name] for name in SAMPLE_AXES])

    def readouts(
        self, lines_of: Callable[[Array], Array], columns: slice, centre: int, mm: float
    ) -> Iterator[Acquisition]:
        """`lines_of` gives the (line, z and y) to take of an image's k-space. The slices lie `mm` apart."""
        counter = 0
        for place, kspace in self.images():
            lines = lines_of(kspace)
            for number, (z, y) in enumerate(lines, start=1):
                counter += 1
                line = readout(
                    kspace[:, z, y, columns],
                    flags=Flag.LAST_IN_SLICE.bit * (number == len(lines)),
                    scan_counter=counter,
                    center_sample=centre,
                    position=(0, 0, (place["slice"] - self.sizes["slice"] // 2) * mm),
                )
                counters = line.head["idx"]
                counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = y, z
                for name, axis in COUNTERS.items():
                    counters[name] = place[axis]
                yield line


def _parse(axes: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Axes of length one may go unnamed."""
    names = [_SYNONYMS.get(name, name) for name in axes.lower().replace(",", " ").split()]
    if unknown := [name for name in names if name not in AXES]:
        raise ConfigError(f"--axes has the unknown axis '{one_line(unknown[0], 40)}'; choose from {','.join(AXES)}")
    if len(names) != sum(size > 1 for size in shape):
        return tuple(names)
    return tuple(names.pop(0) if size > 1 else "" for size in shape)
