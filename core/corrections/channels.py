"""Receive channels that are dead, or far noisier than the others."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from aloha_mri.fourier import Array

FAR_NOISIER = 9.0  # in power, than the median channel
_LEAST_CHANNELS = 3  # of which the median is a sound one
_CENTRAL_LINES, _CENTRAL_COLUMNS, _OUTER_LINES = 5, 8, 24
_MOST_SAMPLES = 600
_NO_SIGNAL, _CLEAR_SIGNAL = 2.5, 100.0  # a channel's power at the centre over that at the rim
_OF_THE_FLOOR = 0.7  # of that excess, which must show even where the field of view is quietest
_POORER = 4.0  # in that ratio, than the median channel. One that only has more gain is as good as the others.


@dataclass(frozen=True)
class ChannelFaults:
    dead: tuple[int, ...] = ()
    noisy: dict[int, float] = field(default_factory=dict)  # with the weight that gives each the median channel's noise


def name_channels(channels: Collection[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))} (counted from 0)"


def find_channel_faults(kspace: Array, mask: Array, volume: bool) -> ChannelFaults:
    """In (coil, slab, ky, kx)."""
    lines = np.argwhere(mask.any(axis=-1))
    if len(kspace) < _LEAST_CHANNELS or len(lines) < _OUTER_LINES:
        return ChannelFaults()
    offsets = (lines - np.array(mask.shape[:2]) // 2) / mask.shape[:2] * [volume, 1]
    outward = lines[np.argsort(np.hypot(*offsets.T), kind="stable")]
    from_the_echo = np.abs(np.arange(mask.shape[2]) - mask.shape[2] // 2)
    centre = _measured(kspace, mask, outward[:_CENTRAL_LINES], from_the_echo <= _CENTRAL_COLUMNS)
    rim = _measured(kspace, mask, outward[-_OUTER_LINES:], from_the_echo >= mask.shape[2] // 4)
    if centre.shape[1] < 2 * _CENTRAL_COLUMNS or rim.shape[1] < 4 * len(kspace) or not rim.any():
        return ChannelFaults()

    signal, rest = (np.mean(np.abs(samples) ** 2, axis=1) for samples in (centre, rim))
    quality = signal / np.maximum(rest, 1e-300)
    only_noise = (quality < _NO_SIGNAL) & (rest < FAR_NOISIER * np.median(rest))
    dead = only_noise & (np.median(quality) > _CLEAR_SIGNAL) | (signal == 0)
    # Signal at the rim is shared among the channels, so a channel's noise is what the others cannot predict.
    covariance = rim @ rim.conj().T / rim.shape[1]
    noise = 1 / np.diag(np.linalg.inv(covariance + 1e-9 * rest.max() * np.eye(len(rest)))).real
    excess = noise / np.median(noise)
    noisy = (excess > FAR_NOISIER) & (noise > rest / 2) & (quality < np.median(quality) / _POORER)
    if noisy.any():  # fine detail next to one coil is that coil's alone too, but it does not fill the field of view
        floors = _floors(kspace[:, *outward[-_OUTER_LINES:].T])
        noisy &= floors > FAR_NOISIER * _OF_THE_FLOOR * np.median(floors)
    weights = {channel: float(excess[channel] ** -0.5) for channel in np.flatnonzero(noisy).tolist()}
    return ChannelFaults(tuple(np.flatnonzero(dead & ~noisy).tolist()), weights)


def _floors(lines: Array) -> Array:
    """Each channel's power where it is low along x, from (coil, line, kx). A spike raises only its own line."""
    profiles = np.median(np.abs(np.fft.fft(lines.astype(complex) * np.hanning(lines.shape[-1]))) ** 2, axis=1)
    return np.asarray(np.quantile(profiles, 0.1, axis=1))


def _measured(kspace: Array, mask: Array, lines: Array, columns: Array) -> Array:
    """(coil, sample)"""
    line, column = np.nonzero(mask[*lines.T] & columns)
    step = -(-len(line) // _MOST_SAMPLES) or 1
    return np.asarray(kspace[:, *lines[line[::step]].T, column[::step]], complex)
