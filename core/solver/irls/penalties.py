"""Reweighting: from an estimate, the quadratic penalty that stands in for the rank of its Hankel matrices."""

from aloha_mri.errors import ConfigError
from aloha_mri.solver.backend import Tensor
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.algebra import algebra_for
from aloha_mri.solver.irls.hankel import Lifting, filter_taps, joined
from aloha_mri.solver.irls.least_squares import Penalty
from aloha_mri.solver.irls.measures import Signal
from aloha_mri.solver.irls.pixelwise import ChannelAxis, Penalties, channel_count
from aloha_mri.solver.irls.tuning import tuning_for
from aloha_mri.solver.irls.weighting import band_scales
from aloha_mri.solver.job import Job

LARGEST_GRAM_SIDE = 2048


class Reweighting:
    """Makes the penalties of one level."""

    def __init__(
        self,
        grid: tuple[int, int],
        job: Job,
        noise_power: Tensor,
        reference: Tensor | None = None,
        *,
        folded: bool = False,
        known_filters: Tensor | None = None,
        frames_apart: bool = False,
        factor: int | None = None,
    ) -> None:
        """A `reference` overrules a first pilot that is `folded`. `known_filters` replace the coils' and its.

        With `frames_apart`, the frames share their coils' filters and nothing else. `factor` is for `tuning_for`.
        """
        _, coils, frames, _, _ = job.kspace.shape
        self._grid, self._options, self._tuning = grid, job.options, tuning_for(frames, factor)
        self._noise_power = noise_power * (coils * frames)
        self._hankel_terms = {
            ChannelAxis.COIL: self._tuning.coils if coils > 1 else self._tuning.one_channel,
            ChannelAxis.FRAME: self._tuning.frames,
        }
        self._scales = band_scales(job.options, self._tuning)
        to_learn = {ChannelAxis.COIL: known_filters is None, ChannelAxis.FRAME: not frames_apart}
        sizes = filter_sizes(job, factor, coils_always=frames_apart)
        self._liftings = {axis: Lifting(size, grid, job.kspace) for axis, size in sizes.items() if to_learn[axis]}
        self._algebra = algebra_for(job.kspace, job.options)
        self._reference = (
            None if reference is None or known_filters is not None else _reference_filters(reference, grid)
        )
        self._reference_leads = folded and reference is not None
        self._filters = known_filters  # the coils', in the last penalty
        self._known = None if known_filters is None else self._algebra.spread(known_filters, grid)

    def penalty(self, pilot: Tensor, epsilon_scale: float, first: bool) -> Penalty:
        """The penalty that favours k-space like `pilot`."""
        algebra = self._algebra
        images = algebra.ifft(pilot)
        bands = algebra.products(images, self._scales, ChannelAxis.BAND)
        signal = algebra.signal_in(bands, self._noise_power, epsilon_scale)
        if first and self._reference_leads:
            penalties = {ChannelAxis.COIL: algebra.spread(self._reference, self._grid)}
        else:
            penalties = self._learned(images, bands, signal)
        operator = algebra.penalty_operator(penalties, self._scales, images.shape)
        diagonal = algebra.diagonal(penalties, self._scales, self._grid)
        data_weight = self._tuning.data_weight * (tuning.NOISY_DATA_WEIGHT if self._options.noisy else 1.0)
        return Penalty(operator, diagonal, data_weight * signal.noisiness**self._tuning.data_power, algebra)

    def filters_of(self, problem: int) -> Tensor | None:
        """What the last penalty knew of that problem's coils, in the form of `known_filters`."""
        return None if self._filters is None else self._filters[problem, ...]

    def _learned(self, images: Tensor, bands: Tensor, signal: Signal) -> Penalties:
        penalties: Penalties = {}
        algebra, extended = self._algebra, self._options.extensions
        if self._known is not None:
            penalties[ChannelAxis.COIL] = self._known
        if ChannelAxis.COIL in self._liftings:
            products = algebra.products(images, self._scales, ChannelAxis.COIL)
            learned = self._hankel(ChannelAxis.COIL, products, signal, tuning.CONJUGATE_SHARE * extended)
            del products  # as large as the penalty
            self._filters = learned if self._reference is None else joined(learned, self._reference)
            penalties[ChannelAxis.COIL] = algebra.spread(self._filters, self._grid)
        if ChannelAxis.FRAME in self._liftings:
            products = algebra.products(images, self._scales, ChannelAxis.FRAME)
            # The phase of a series, such as late echoes, often varies too fast for the frames' short filter.
            penalties[ChannelAxis.FRAME] = algebra.spread(
                self._hankel(ChannelAxis.FRAME, products, signal, 0.0), self._grid
            )
            if extended:
                term, share = self._tuning.local_frames, signal.level / channel_count(products)
                penalties[ChannelAxis.FRAME] += algebra.local_inverse(products, term.epsilon * share, term.weight)
        if extended and self._options.weighting != "none":
            term = self._tuning.local_bands
            epsilon = algebra.epsilon_for(signal, term.epsilon, 4, self._tuning.band_power)
            penalties[ChannelAxis.BAND] = algebra.local_inverse(bands, epsilon, term.weight)
        return penalties

    def _hankel(self, axis: ChannelAxis, products: Tensor, signal: Signal, conjugates: float) -> Tensor:
        term = self._hankel_terms[axis]
        epsilon = self._algebra.epsilon_for(signal, term.epsilon, channel_count(products), self._tuning.hankel_power)
        return self._algebra.learn_filters(self._liftings[axis], products, epsilon, term.weight, conjugates)


def _reference_filters(block: Tensor, grid: tuple[int, int]) -> Tensor:
    height, width = (min(tuning.REFERENCE_FILTER_SIDE, (n + 1) // 2) for n in block.shape[-2:])
    lifting = Lifting((height, width), grid, block)
    return lifting.reference_filters(block, tuning.REFERENCE.epsilon, tuning.REFERENCE.weight)


def filter_sizes(job: Job, factor: int | None = None, coils_always: bool = False) -> dict[ChannelAxis, tuple[int, int]]:
    """For each axis with channels to join, the largest filter whose Gram matrix is cheap, unless one was asked for."""
    coils, (frames, ny, nx) = job.virtual_coils, job.mask.shape
    counts = {ChannelAxis.COIL: coils} if coils_always or coils > 1 or frames == 1 or job.reference is not None else {}
    counts |= {ChannelAxis.FRAME: frames} if frames > 1 else {}
    filters, budget = {}, tuning_for(frames, factor).gram_side
    for axis, count in counts.items():
        affordable = (n for n in tuning.FILTER_SIDES if _gram_side(count, (n, n)) <= budget)
        height, width = job.options.filter_size or (next(affordable, 3),) * 2
        filters[axis] = size = min(height, max(ny // 2, 1)), min(width, max(nx // 2, 1))
        if _gram_side(count, size) > LARGEST_GRAM_SIDE:
            raise ConfigError(
                f"A {height} x {width} filter is too large for {count} {axis.value}s; choose a smaller filter_size."
            )
    return filters


def _gram_side(channels: int, size: tuple[int, int]) -> int:
    return 2 * channels * len(filter_taps(size))
