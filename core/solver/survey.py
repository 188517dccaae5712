"""What the measured samples say about a scan before it is solved. Only a few numbers come to the host."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import (
    Tensor,
    by_coils,
    by_spans,
    constant,
    each,
    ifft,
    namespace,
    on_host,
    take_rows,
    to_host,
)
from aloha_mri.solver.rim import noise_level, outermost, rim_radius
from aloha_mri.solver.sampling import common, full_centre

KNOTS = 24  # positions along the readout at which the coils' covariance is taken
_PART_SAMPLES = 1 << 14  # of a coil that are copied at a time, so that a volume is never copied whole
_PART_COLUMNS = 16
_MOST_LINES = 512  # that the covariances along the readout are taken from


@dataclass(frozen=True)
class SampleSurvey:
    scale: float  # the largest magnitude, which is the unit of `noise` and `covariance`
    peak: tuple[int, ...]  # the echo's index on each of the mask's axes
    noise: float  # of a complex sample; too high where there is signal to the edge of k-space in every coil
    covariance: Array  # (coil, coil), of a sample
    zero_share: float  # of samples that are zero in every coil
    power_outside: float  # of a sample outside the full centre, in all coils: a guess at that of a missing one


def coil_covariance(samples: Tensor) -> Tensor:
    """(..., coil, sample) to (..., coil, coil)"""
    return samples @ namespace(samples).conj(samples).mT / samples.shape[-1]


def survey(kspace: Tensor, mask: Array, centre: tuple[int, ...]) -> SampleSurvey:
    """Of (coil, slab, ky, kx). `centre` has an index for each of the mask's last axes that is a spatial frequency."""
    xp, axes = namespace(kspace), mask.shape[-len(centre) :]
    offsets = np.ix_(*(np.arange(n, dtype=np.float32) - at for n, at in zip(axes, centre, strict=True)))
    radius = np.broadcast_to(sum((offset / n) ** 2 for offset, n in zip(offsets, axes, strict=True)), mask.shape)
    outer = radius >= rim_radius(radius[mask])
    outside = _outside_the_centre(mask, centre)
    coils, cell = kspace.shape[0], mask.shape[-1] if has_whole_readouts(mask) else 1  # samples that are copied together

    def of_part(part: tuple[slice, slice]) -> tuple[float, Array, float, Array, Array, int]:
        """Each has a scale of its own, since squares of the samples may not fit in their type."""
        cells, sampled = xp.reshape(kspace[:, *part, :], (coils, -1, cell)), mask[part]
        samples = xp.reshape(take_rows(cells, np.flatnonzero(sampled[..., ::cell])), (coils, -1))
        sizes = xp.abs(samples)
        scale = float(xp.max(sizes))
        if not np.isfinite(scale):
            raise InputError("A measured sample is NaN or infinite; repair it, or leave it out of the mask.")
        zero_count = int(xp.count_nonzero(xp.max(sizes, axis=0) == 0))
        samples *= 1 / (scale or 1.0)
        sizes *= 1 / (scale or 1.0)
        sizes *= sizes
        samples, power = xp.astype(samples, xp.complex64, copy=False), xp.astype(xp.sum(sizes, axis=0), xp.float32)
        places = [np.broadcast_to(offset, mask.shape)[part][sampled] for offset in offsets]
        # The power is squared, so that the bright middle decides and not the many dim samples.
        moments = to_host(constant(np.stack([np.ones_like(places[0]), *places]), samples) @ power**2)
        power_outside = float(constant(np.float32(outside[part][sampled]), samples) @ power)
        far = xp.take(samples, constant(np.flatnonzero(outer[part][sampled]), samples), axis=1)
        outer_sum, whole_sum = (to_host(own @ xp.conj(own).mT) for own in (far, samples))
        return scale, moments, power_outside, outer_sum, whole_sum, zero_count

    found = each(of_part, [part for part in _parts(mask.shape, on_host(kspace)) if mask[part].any()], kspace)
    scales, moments, powers, outer_covariances, covariances, zero_counts = zip(*found, strict=True)

    scale, count = max(scales), int(np.count_nonzero(mask))
    shares = (np.array(scales) / (scale or 1.0)) ** 2
    total, *weighted = np.tensordot(shares**2, moments, 1)
    return SampleSurvey(
        scale=scale,
        peak=tuple(round(at + moment / (total or 1.0)) for at, moment in zip(centre, weighted, strict=True)),
        noise=noise_level(np.tensordot(shares, outer_covariances, 1) / np.count_nonzero(outer & mask)),
        covariance=(np.tensordot(shares, covariances, 1) / count).astype(np.complex64),
        zero_share=sum(zero_counts) / count,
        power_outside=float(shares @ powers) / max(int(np.count_nonzero(outside)), 1),
    )


def _parts(shape: tuple[int, ...], in_cache: bool) -> list[tuple[slice, slice]]:
    """Their slabs and rows. A device gains nothing by less than a slab."""
    slabs, rows, columns = shape
    across = -(-rows * columns // _PART_SAMPLES) if in_cache else 1
    step = max(1, (_PART_SAMPLES if in_cache else 4 * _PART_SAMPLES) // (rows * columns))
    spans = [slice(rows * at // across, rows * (at + 1) // across) for at in range(across)]
    return [(slice(start, min(start + step, slabs)), own) for start in range(0, slabs, step) for own in spans]


def survey_trajectory(samples: Tensor, radius: Array) -> SampleSurvey:
    """Of (coil, sample), at these distances from the centre in cycles a pixel."""
    xp = namespace(samples)
    scale = float(xp.max(xp.abs(samples))) or 1.0
    if not np.isfinite(scale):
        raise InputError("A measured sample is NaN or infinite; repair it, or leave it out.")
    samples = xp.astype(samples * (1 / scale), xp.complex64, copy=False)
    outer = to_host(coil_covariance(outermost(samples, radius)))
    # Samples crowd at the bright centre, so each counts by its radius, as a cell of the grid would.
    weights = np.sqrt((radius + 1e-3) / (radius + 1e-3).mean())
    covariance = to_host(coil_covariance(samples * constant(weights, samples)))
    return SampleSurvey(scale, (0, 0), noise_level(outer), covariance, 0.0, float(np.trace(outer).real))


def _outside_the_centre(mask: Array, centre: tuple[int, ...]) -> Array:
    outside = np.array(mask)
    if len(centre) == 3:
        outside[full_centre(mask[..., 0], (centre[0], centre[1]))] = False
    else:
        outside[:, *full_centre(common(mask), (centre[0], centre[1]))] = False
    return outside


def has_whole_readouts(mask: Array) -> bool:
    return bool((mask == mask[..., :1]).all())


def measured_lines(kspace: Tensor, lines: Array, slab: int, scale: float) -> Tensor:
    """One slab's (slab, ky) `lines` of (coil, slab, ky, kx) over `scale`, as (coil, line, kx)."""
    xp = namespace(kspace)
    taken = take_rows(kspace[:, slab, ...], np.flatnonzero(lines[slab]))
    taken *= 1 / scale
    return xp.astype(taken, xp.complex64, copy=False)


def knot_weights(length: int) -> Array:
    """(knot, x): a bell about each knot, over the positions of an uncentred transform."""
    distance = (np.fft.fftfreq(length) + 0.5) * KNOTS - (np.arange(KNOTS)[:, None] + 0.5)
    return np.asarray(np.exp(-0.5 * (distance / 0.6) ** 2))


def covariances_along_readout(kspace: Tensor, mask: Array, centre: tuple[int, ...], scale: float) -> Tensor:
    """(x, coil, coil) of a sample, in the unit `scale`. Of many lines, the central ones hold nearly all energy."""
    xp, measured = namespace(kspace), mask[..., 0]
    offsets = np.ix_(*(np.arange(n) - at for n, at in zip(measured.shape[1 - len(centre) :], centre, strict=False)))
    distance = np.broadcast_to(sum(offset**2 for offset in offsets), measured.shape)
    lines = measured & (distance <= np.sort(distance[measured])[:_MOST_LINES][-1])
    readouts = [measured_lines(kspace, lines, slab, scale) for slab in np.flatnonzero(lines.any(axis=1)).tolist()]
    columns = xp.concat(readouts, axis=1)

    def transform(coils: slice) -> None:
        columns[coils, ...] = ifft(columns[coils, ...], (-1,))

    def at_columns(span: slice) -> Tensor:
        shape = (-1, *columns.shape[:2])  # (x, coil, line), and by way of one axis in that order in memory
        return coil_covariance(xp.reshape(xp.reshape(xp.permute_dims(columns[..., span], (2, 0, 1)), (-1,)), shape))

    by_coils(transform, columns)
    return by_spans(at_columns, columns.shape[-1], columns, _PART_COLUMNS, axis=0)


def at_knots(covariances: Tensor) -> Array:
    """From (x, coil, coil) to (knot, coil, coil), on the host."""
    weights, flat = (
        knot_weights(covariances.shape[0]),
        namespace(covariances).reshape(covariances, (covariances.shape[0], -1)),
    )
    smooth = to_host(constant(weights / weights.sum(axis=1, keepdims=True) + 0j, flat) @ flat)
    return np.asarray(smooth.reshape(KNOTS, *covariances.shape[1:]))
