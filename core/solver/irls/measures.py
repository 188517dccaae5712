"""The few numbers that a reweighting takes from its fields, on the array API."""

from typing import NamedTuple

import numpy as np

from aloha_mri.solver.backend import Tensor, namespace, table
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.pixelwise import ChannelAxis, Penalties, pair_index, unpack
from aloha_mri.solver.irls.weighting import band_responses

NO_ENERGY = 1e-20
ROW_STRIDE = 5  # a preconditioner needs only a rough mean


class Signal(NamedTuple):
    """Of each problem."""

    level: Tensor  # the bands' mean energy, times the scale of epsilon
    noisiness: Tensor  # the noise's share of that energy, over its usual share


def signal_in(bands: Tensor, noise_power: Tensor, epsilon_scale: float) -> Signal:
    """From the packed products of the bands."""
    xp = namespace(bands)
    pixel_energy = sum(bands[..., at : at + 1, :] for at in np.diag(pair_index(4)).tolist())
    energy = xp.mean(pixel_energy, axis=(1, 2, 3, 4), keepdims=True) + NO_ENERGY
    lowest, highest = (xp.full_like(energy, bound) for bound in tuning.NOISE_RANGE)
    return Signal(
        energy * epsilon_scale, xp.minimum(xp.maximum(noise_power / energy, lowest), highest) / tuning.USUAL_NOISE
    )


def epsilon_for(signal: Signal, share: float, channels: int, power: float) -> Tensor:
    """That share of one channel's level, which rises with a power of the noise."""
    return share * signal.level / channels * signal.noisiness**power


def diagonal(penalties: Penalties, scales: tuple[float, ...], grid: tuple[int, int]) -> Tensor:
    """A field of matrices acts on one frequency as its mean does. Broadcasts to (batch, coil, frame, ky, kx)."""
    responses = table(band_responses, grid, scales, like=next(iter(penalties.values())))
    xp, total = namespace(responses), 0
    for axis, packed in penalties.items():
        by_lane = xp.mean(packed[:, ::ROW_STRIDE, ...], axis=(1, 2), keepdims=True)  # (batch, 1, 1, pair, lane)
        mean = xp.mean(unpack(by_lane), axis=(1, 2))  # (batch, channel, channel)
        batch = mean.shape[0]
        if axis is ChannelAxis.BAND:
            response = xp.reshape(mean, (batch, -1)) @ responses
            total = total + xp.reshape(response, (batch, 1, 1, *grid))
        else:
            by_channel = xp.mean(xp.reshape(xp.linalg.diagonal(mean), (batch, -1, 2)), axis=-1)  # of both parts
            shape = (batch, -1, 1, 1, 1) if axis is ChannelAxis.COIL else (batch, 1, -1, 1, 1)
            response = xp.reshape(xp.sum(responses[::5, :], axis=0), grid)  # of the identity
            total = total + xp.reshape(by_channel, shape) * response
    return total
