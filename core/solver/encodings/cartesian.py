"""Samples on the grid, where the data and their mask say all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aloha_mri.data.encoding import Box, Encoding, Noise
from aloha_mri.data.finding import MARK, Findings, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.solver import inputs
from aloha_mri.solver.backend import Tensor, by_coils, constant, namespace
from aloha_mri.solver.lattice import find_lattice
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan
from aloha_mri.solver.rim import quiet_covariance
from aloha_mri.solver.sampling import corners, frame_findings
from aloha_mri.solver.survey import survey
from aloha_mri.solver.windows import by_windows

ZERO_FILLED = Rule(
    "zero-filled", MARK, "the scan is undersampled and was only zero-filled, so it folds over; use the aloha chain"
)
UNFILLABLE = Rule("unfillable", MARK, "the missing samples cannot be filled, and are left at zero: {error}")
ECHO_OFF_CENTRE = Rule(
    "echo-off-centre",
    MARK,
    "The echo peaks at {peak}, far from the centre {centre}, so the image may be wrong; centre k-space.",
    share=0.25,  # of an axis
    samples=4,  # that are allowed on any axis
)
MOSTLY_ZERO = Rule(
    "mostly-zero",
    MARK,
    "Most samples under the mask are zero, so the image may be wrong; check that the mask fits the data.",
    share=0.5,
)

_NOISE_RUNS = 512  # pieces of readouts at the rim


@dataclass(frozen=True, eq=False)
class Cartesian(Encoding):
    plain = "zero-filled"
    gaps_left = ZERO_FILLED

    def adjoint(self, data: Array, mask: Array, frame: int) -> Iterator[Array]:
        return (coil * mask[frame] for coil in data[:, frame])

    def with_noise(self, data: Array, mask: Array, noise: Noise) -> tuple[Array, Self]:
        noisy = data.copy()
        noisy[:, mask] += noise((len(data), int(mask.sum())))
        return noisy, self

    def rim_covariance(self, data: Array, mask: Array, extent: Box) -> Array | None:
        slabs, (_, ky, kx) = mask.reshape(-1, *mask.shape[2:]), extent
        return quiet_covariance(data.reshape(-1, *slabs.shape)[..., ky, kx], slabs[..., ky, kx], _NOISE_RUNS)

    def acceleration(self, mask: Array, extent: Box) -> float:
        return mask[:, *extent].size / int(mask[:, *extent].sum())

    def has_gaps(self, mask: Array, extent: Box) -> bool:
        """The corners of ky-kz, which elliptical scanning leaves out, are no gaps."""
        inside = mask[extent]
        if inside.all() or len(inside) == 1:
            return not inside.all()
        kz, ky, _ = _centre(mask, extent)
        return not (inside.all(axis=-1) | (corners(inside.shape[:2], (kz, ky)) & ~inside.any(axis=-1))).all()

    def picture(self, mask: Array, frame: int) -> Array:
        return np.asarray(mask[frame].any(axis=-1) if mask.shape[1] > 1 else mask[frame, 0])

    def plans(self, data: Array, mask: Array, extent: Box, reference: Array | None, options: Options) -> list[Plan]:
        centre, (kz, ky, kx), volume = _centre(mask, extent), extent, mask.shape[1] > 1
        if not all(0 <= at < box.stop - box.start for at, box in zip(centre, extent, strict=True)):
            raise InputError("the centre of k-space was not reached")
        if reference is not None and not volume:
            reference = reference[:, reference.shape[1] // 2]
        inside = slice(None) if len(mask) > 1 else 0, kz if volume else 0, ky, kx
        options = options.model_copy(update={"volume": volume})
        return [plan(data[:, *inside], mask[inside], options, reference, centre=centre[0 if volume else 1 :])]

    def unsolved(self, error: Exception, gaps: Sequence[bool]) -> list[Findings]:
        return [UNFILLABLE.when(own, error=error) for own in gaps]

    def window(self, kspace: Tensor, mask: Array, frames: slice, scale: float) -> tuple[Tensor, Self]:
        xp, sampled = namespace(kspace), constant(mask[frames], kspace)
        measured = xp.empty_like(kspace[:, frames, ...], dtype=xp.complex64)

        def take(coils: slice) -> None:
            part = xp.where(sampled, kspace[coils, frames, ...], 0) * (1 / scale)
            measured[coils, ...] = xp.astype(part, xp.complex64, copy=False)

        by_coils(take, measured)
        return measured[None, ...], self

    def leaves_calibration(self, sampled: Array, centre: tuple[int, int]) -> bool:
        return find_lattice(sampled, centre) is not None


def _centre(mask: Array, extent: Box) -> tuple[int, ...]:
    return tuple(n // 2 - box.start for n, box in zip(mask.shape[-3:], extent, strict=True))


def plan(
    kspace: Tensor,
    mask: Tensor,
    options: Options,
    calibration: Tensor | None = None,
    *,
    centre: tuple[int, ...] | None = None,
) -> Plan:
    """Check the input and judge its sampling, with no heavy work. The arguments are those of `complete`."""
    kspace = inputs.checked_kspace(kspace, options)
    shape = tuple(kspace.shape)
    mask = inputs.checked_mask(mask, shape[1:], options)
    centre = inputs.checked_centre(centre, shape[-3 if options.volume else -2 :])
    reference = None if calibration is None else inputs.checked_calibration(calibration, kspace, options)
    if kspace.ndim == 3:
        kspace = kspace[:, None, ...]

    found = survey(kspace, mask, centre)
    middle, peak = (centre[0], centre[1]), (found.peak[0], found.peak[1])
    patterns = mask[None, ..., 0] if options.volume else mask  # (frame, a problem's two axes)
    if shared := _off_centre(peak, middle, patterns.shape[1:]):
        peak = middle
    if found.scale:
        shared += MOSTLY_ZERO.above(found.zero_share, MOSTLY_ZERO.share)
    coils, calibrated = min(options.virtual_coils or shape[0], shape[0]), reference is not None
    judged = by_windows(lambda own: frame_findings(patterns[own], middle, coils, calibrated), patterns.shape, options)
    findings = tuple(() if own.all() else shared + said for own, said in zip(patterns, judged, strict=True))
    acceleration = mask.size / int(np.count_nonzero(mask))
    return Plan(Cartesian(), kspace, mask, shape, middle, peak, found, options, acceleration, findings, reference)


def _off_centre(peak: tuple[int, int], centre: tuple[int, int], shape: tuple[int, ...]) -> Findings:
    distances = np.abs(np.subtract(peak, centre))
    limits = np.maximum(ECHO_OFF_CENTRE.share * np.array(shape), ECHO_OFF_CENTRE.samples)
    worst = np.argmax(distances / limits)
    return ECHO_OFF_CENTRE.above(distances[worst], limits[worst], peak=peak, centre=centre)
