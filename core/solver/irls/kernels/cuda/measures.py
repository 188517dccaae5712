"""Launches measures.cu."""

from aloha_mri.solver.backend import Tensor, table
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.kernels.cuda.launching import WARP, dense, launch, reals, scalars, striding
from aloha_mri.solver.irls.measures import NO_ENERGY, ROW_STRIDE, Signal
from aloha_mri.solver.irls.pixelwise import ChannelAxis, Penalties, channel_count
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.irls.weighting import band_responses


def signal_in(bands: Tensor, noise_power: Tensor, epsilon_scale: float) -> Signal:
    batch, ny, blocks, _, _ = bands.shape
    pixels = ny * blocks * LANES
    count = striding(pixels) // WARP
    parts, signal = reals(batch, count), Signal(scalars(batch), scalars(batch))
    launch("measures.cu", "band_energy", count * WARP, batch, dense(bands), pixels, parts)
    numbers = map(float, (epsilon_scale, NO_ENERGY, *tuning.NOISE_RANGE, tuning.USUAL_NOISE))
    launch("measures.cu", "signal_level", WARP, batch, parts, count, dense(noise_power), *numbers, *signal)
    return signal


def epsilon_for(signal: Signal, share: float, channels: int, power: float) -> Tensor:
    epsilons = scalars(len(signal.level))
    launch(
        "measures.cu", "epsilon_for", 1, len(epsilons), *map(dense, signal), share / channels, float(power), epsilons
    )
    return epsilons


def diagonal(penalties: Penalties, scales: tuple[float, ...], grid: tuple[int, int]) -> Tensor:
    means = {axis: _means(packed) for axis, packed in penalties.items()}
    coils, frames = (
        channel_count(penalties[axis]) // 2 if axis in means else 1 for axis in (ChannelAxis.COIL, ChannelAxis.FRAME)
    )
    like, pixels = next(iter(means.values())), grid[0] * grid[1]
    result, responses = reals(len(like), coils, frames, *grid), table(band_responses, grid, scales, like=like)
    arguments = (
        *map(means.get, (ChannelAxis.COIL, ChannelAxis.FRAME, ChannelAxis.BAND)),
        coils,
        frames,
        pixels,
        responses,
        result,
    )
    launch("measures.cu", "diagonal", coils * frames * pixels, len(like), *arguments)
    return result


def _means(packed: Tensor) -> Tensor:
    batch, ny, blocks, pairs, _ = packed.shape
    means = reals(batch, pairs)
    launch(
        "measures.cu", "field_means", pairs * WARP, batch, dense(packed), pairs, ny, blocks * LANES, ROW_STRIDE, means
    )
    return means
