"""Receive channels that are dead, or far noisier than the others."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from aloha_mri.data.finding import VETO, WARNING, Findings, Rule
from aloha_mri.fourier import Array

FAR_NOISIER = 9.0  # in power, than the median channel

# A channel's SNR is its power at the centre of k-space over that at the rim.
DEAD_CHANNEL = Rule("dead-channel", WARNING, "there is no signal in {place}; check the coil", snr=2.5, median_snr=100.0)
NOISY_CHANNEL = Rule(
    "noisy-channel",
    WARNING,
    "weighting down {place}, far noisier than the rest; check the coil",
    excess=FAR_NOISIER,
    unshared=0.5,  # of its power at the rim, which the other channels do not predict
)
CHANNEL_HAS_GAIN = Rule(
    "channel-has-gain",
    VETO,
    "{place} has more noise than the rest, but signal to match, so it is kept",
    snr=0.25,  # of the median channel's
)
CHANNEL_SEES_DETAIL = Rule(
    "channel-sees-detail",
    VETO,
    "what looks like noise in {place} does not fill the field of view, so it is kept as detail next to that coil",
    floor=0.7 * FAR_NOISIER,  # over the median channel's, where the field of view is quietest
)

_LEAST_CHANNELS = 3  # of which the median is a sound one
_CENTRAL_LINES, _CENTRAL_COLUMNS, _OUTER_LINES = 5, 8, 24
_MOST_SAMPLES = 600


@dataclass(frozen=True)
class ChannelFaults:
    dead: tuple[int, ...] = ()
    noisy: dict[int, float] = field(default_factory=dict)  # with the weight that gives each the median channel's noise
    findings: Findings = ()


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
    snr = signal / np.maximum(rest, 1e-300)
    noisy = _noisy(rim, snr, kspace[:, *outward[-_OUTER_LINES:].T]) if NOISY_CHANNEL.is_on else {}
    only_noise = (snr < DEAD_CHANNEL.snr) & (rest < FAR_NOISIER * np.median(rest))
    silent = only_noise & (np.median(snr) > DEAD_CHANNEL.median_snr) | (signal == 0)
    dead = [channel for channel in np.flatnonzero(silent).tolist() if channel not in noisy and DEAD_CHANNEL.is_on]
    findings = (
        *DEAD_CHANNEL.when(dead, snr[dead].max(initial=0), DEAD_CHANNEL.snr, place=name_channels(dead)),
        *NOISY_CHANNEL.above(min(noisy.values(), default=0), NOISY_CHANNEL.excess, place=name_channels(noisy)),
    )
    return ChannelFaults(tuple(dead), {channel: excess**-0.5 for channel, excess in noisy.items()}, findings)


def _noisy(rim: Array, snr: Array, outer_lines: Array) -> dict[int, float]:
    """With their noise over the median channel's. Signal at the rim is shared, so noise is what no other predicts."""
    covariance = rim @ rim.conj().T / rim.shape[1]
    power = np.diag(covariance).real
    noise = 1 / np.diag(np.linalg.inv(covariance + 1e-9 * power.max() * np.eye(len(power)))).real
    excess = noise / np.median(noise)

    def is_vetoed(channel: int) -> bool:
        place, floors = name_channels([channel]), _floors(outer_lines)
        return bool(
            CHANNEL_HAS_GAIN.above(_over_median(snr, channel), CHANNEL_HAS_GAIN.snr, place=place)
            or CHANNEL_SEES_DETAIL.below(_over_median(floors, channel), CHANNEL_SEES_DETAIL.floor, place=place)
        )

    candidates = np.flatnonzero((excess > NOISY_CHANNEL.excess) & (noise > NOISY_CHANNEL.unshared * power))
    return {channel: float(excess[channel]) for channel in candidates.tolist() if not is_vetoed(channel)}


def _over_median(values: Array, channel: int) -> float:
    return float(values[channel] / max(np.median(values), 1e-12 * values[channel], 1e-300))


def _floors(lines: Array) -> Array:
    """Each channel's power where it is low along x, from (coil, line, kx). A spike raises only its own line."""
    profiles = np.median(np.abs(np.fft.fft(lines.astype(complex) * np.hanning(lines.shape[-1]))) ** 2, axis=1)
    return np.asarray(np.quantile(profiles, 0.1, axis=1))


def _measured(kspace: Array, mask: Array, lines: Array, columns: Array) -> Array:
    """(coil, sample)"""
    line, column = np.nonzero(mask[*lines.T] & columns)
    step = -(-len(line) // _MOST_SAMPLES) or 1
    return np.asarray(kspace[:, *lines[line[::step]].T, column[::step]], complex)
