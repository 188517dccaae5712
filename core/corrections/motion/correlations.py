"""How well one measured line agrees with another nearby.

The coils and the object's outline make a line a linear function of its neighbour, with the same weights all over
k-space. Those are fitted to the pairs of lines that are equally far apart, and each pair is judged beside its peers.
"""

from dataclasses import dataclass

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.filters import running_mean
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import by_spans

# What breaks a pair of lines: it differs by enough to matter, and by so many times its peers' scatter.
AMPLITUDE_JUMP = Rule("line-amplitude-jump", CHOICE, "the logarithm of the amplitude jumps at {place}", least=0.3)
PHASE_JUMP = Rule("line-phase-jump", CHOICE, "the phase jumps at {place}", least=0.2, scatters=4.5)
CORRELATION_LOSS = Rule(
    "line-correlation-loss", CHOICE, "the lines lose their correlation at {place}", least=0.3, scatters=4.5
)

MOST_GAP = 4  # between lines that still say something about each other
COLUMNS = 128  # around the echo, that are looked at

_COILS = 6
_LEAST_COILS = 3  # with fewer, only the amplitude is looked at: likeness and phase then follow the object too much
_LEAST_PAIRS, _FITTED_PAIRS, _PAIRS_AT_ONCE = 8, 32, 128
_PEERS, _WIDER_PEERS = 15, 23  # pairs of the same gap, around one, that show what is usual there, and its scatter
_PEERS_REACH = 12  # lines, and three gaps more
_SMOOTHING = 9  # samples over which a line's brightness is evened out, so that the echo's peak does not decide
_LEAST_LIKENESS = {1: 0.3, 2: 0.3, 3: 0.55, 4: 0.55}  # by gap: a lower usual correlation tells nothing but amplitude
_LEAST_SCATTER = 0.04


@dataclass(frozen=True)
class Correlations:
    """For pairs of lines, how the later differs from what is usual, and by how much that scatters among the peers.

    The scatter is infinite where nothing can be told.
    """

    slope: Array  # the logarithm of the ratio of their amplitudes
    gain: Array  # what is unusual of that
    turn: Array  # the phase between them
    loss: Array  # the share of their correlation that is gone
    gain_scatter: Array
    turn_scatter: Array
    loss_scatter: Array

    @classmethod
    def blank(cls, count: int) -> "Correlations":
        return cls(*np.zeros((4, count)), *np.full((3, count), np.inf))

    def blanked(self, which: Array) -> "Correlations":
        fields = zip(vars(Correlations.blank(1)).values(), vars(self).values(), strict=True)
        return Correlations(*(np.where(which, nothing, values) for nothing, values in fields))

    @property
    def known(self) -> Array:
        return np.asarray(np.isfinite(self.gain_scatter))

    @property
    def rescaled(self) -> Array:
        """Whatever the peers do: where their amplitude jumps too, the contrast changes."""
        return np.asarray(self.known & (np.abs(self.gain) > AMPLITUDE_JUMP.least) & AMPLITUDE_JUMP.is_on)

    @property
    def turned(self) -> Array:
        return np.asarray((np.abs(self.turn) > _limit(PHASE_JUMP, self.turn_scatter)) & PHASE_JUMP.is_on)

    @property
    def decorrelated(self) -> Array:
        return np.asarray((self.loss > _limit(CORRELATION_LOSS, self.loss_scatter)) & CORRELATION_LOSS.is_on)

    @property
    def broken(self) -> Array:
        return np.asarray(self.rescaled | self.turned | self.decorrelated)

    @property
    def are_alike(self) -> bool:
        return bool(np.isfinite(self.loss_scatter).all() and (self.loss < CORRELATION_LOSS.least).all())

    def explain(self, at: int, place: str) -> None:
        """Say what breaks one pair."""
        AMPLITUDE_JUMP.when(self.rescaled[at], abs(self.gain[at]), AMPLITUDE_JUMP.least, place=place)
        PHASE_JUMP.above(abs(self.turn[at]), _limit(PHASE_JUMP, self.turn_scatter)[at], place=place)
        CORRELATION_LOSS.above(self.loss[at], _limit(CORRELATION_LOSS, self.loss_scatter)[at], place=place)

    def __getitem__(self, chosen: Array | slice) -> "Correlations":
        return Correlations(*(values[chosen] for values in vars(self).values()))


def _limit(rule: Rule, scatter: Array) -> Array:
    return np.asarray(np.maximum(rule.scatters * scatter, rule.least))


class Correlator:
    def __init__(self, kspace: Array, lines: Array, columns: slice, oversampling: float) -> None:
        """For (coil, slab, ky, kx), and the sorted (line, 2) places of its whole lines."""
        samples = _in_principal_coils(kspace, lines, columns, oversampling)  # (line, coil, column)
        level = np.maximum(running_mean(np.sum(samples.real**2 + samples.imag**2, axis=1), _SMOOTHING), 1e-20)
        samples *= (level**-0.5)[:, None]
        self._samples, self._log_amplitude = samples, np.log(level) / 2
        self._places = lines[:, 0] * (kspace.shape[2] + 4 * _PEERS_REACH) + lines[:, 1]  # slabs lie far apart
        self.peaks = level.max(axis=1)  # each line's
        self._by_gap: dict[int, tuple[Array, Correlations]] = {}

    def between(self, earlier: Array, later: Array) -> Correlations:
        """Between the lines of these numbers."""
        found, gaps = Correlations.blank(len(earlier)), self._places[later] - self._places[earlier]
        for gap in np.unique(gaps[gaps <= MOST_GAP]).tolist():
            if gap not in self._by_gap:
                self._by_gap[gap] = self._all_pairs(gap)
            firsts, pairs = self._by_gap[gap]
            chosen = pairs[np.searchsorted(firsts, earlier[gaps == gap])]
            for target, values in zip(vars(found).values(), vars(chosen).values(), strict=True):
                target[gaps == gap] = values
        return found

    def _all_pairs(self, gap: int) -> tuple[Array, Correlations]:
        """The earlier lines of all pairs that are so far apart, and how those agree."""
        later = np.minimum(np.searchsorted(self._places, self._places + gap), len(self._places) - 1)
        earlier = np.flatnonzero(self._places[later] == self._places + gap)
        if len(earlier) < _LEAST_PAIRS:
            return earlier, Correlations.blank(len(earlier))
        later = later[earlier]
        slopes = _middle(self._log_amplitude[later] - self._log_amplitude[earlier])
        by_amplitude = self._samples.shape[1] < _LEAST_COILS
        correlations = np.zeros(len(earlier), complex) if by_amplitude else self._correlations(earlier, later)
        return earlier, _beside_peers(slopes, correlations, self._places[earlier], gap)

    def _correlations(self, earlier: Array, later: Array) -> Array:
        """Of each later line with its prediction from the earlier one."""

        def sources(lines: Array) -> Array:
            taken = self._samples[lines]
            return np.concatenate([taken[..., :-2], taken[..., 1:-1], taken[..., 2:]], axis=1)

        some = slice(None, None, -(-len(earlier) // _FITTED_PAIRS))
        known, wanted = (
            each.swapaxes(0, 1).reshape(each.shape[1], -1)
            for each in (sources(earlier[some]), self._samples[later[some], :, 1:-1])
        )
        conjugate = known.conj().T
        gram = known @ conjugate
        gram += (1e-3 * np.trace(gram).real / len(gram) + 1e-12) * np.eye(len(gram), dtype=np.float32)
        weights = np.linalg.solve(gram.T, (wanted @ conjugate).T).T

        def of_part(part: slice) -> Array:
            actual = self._samples[later[part], :, 1:-1].reshape(len(later[part]), -1)
            predicted = (weights @ sources(earlier[part])).reshape(actual.shape)
            sizes = np.sqrt(np.vecdot(actual, actual).real * np.vecdot(predicted, predicted).real)
            return np.asarray(np.vecdot(predicted, actual) / (sizes + 1e-12))

        return np.asarray(by_spans(of_part, len(later), self._samples, _PAIRS_AT_ONCE))


def _in_principal_coils(kspace: Array, lines: Array, columns: slice, oversampling: float) -> Array:
    """(line, virtual coil, column), without the readout's oversampling and with a largest value near one."""
    some = kspace[:, *lines[:: -(-len(lines) // 24)].T, columns][..., ::3].reshape(len(kspace), -1)
    scale = float(np.abs(some).max()) or 1.0
    some = some * (1 / scale)
    some *= 1 / (np.linalg.norm(some, axis=0) + 1e-12)  # every sample counts alike, so the centre does not decide
    matrix = np.linalg.eigh(some @ some.conj().T)[1][:, -_COILS:].conj().T * (1 / scale)

    def of_part(part: slice) -> Array:
        samples = matrix @ kspace[:, *lines[part].T, columns].swapaxes(0, 1)
        if (kept := round(samples.shape[-1] / oversampling / 2)) < samples.shape[-1] // 2:
            image = np.fft.ifft(samples, norm="ortho")
            samples = np.fft.fft(np.concatenate([image[..., :kept], image[..., -kept:]], axis=-1), norm="ortho")
        return np.asarray(samples, np.complex64)

    return np.asarray(by_spans(of_part, len(lines), kspace, _PAIRS_AT_ONCE, axis=0))


def _peers(places: Array, count: int) -> Array:
    """(pair, peer): the numbers of the pairs that lie most closely around each."""
    count = min(count, len(places))
    return np.asarray(np.searchsorted(places[:-count] + places[count:], 2 * places)[:, None] + np.arange(count))


def _beside_peers(slopes: Array, correlations: Array, places: Array, gap: int) -> Correlations:
    """Ranks stand for means and deviations, so that half of the peers may be damaged."""
    peers, wider = _peers(places, _PEERS), _peers(places, _WIDER_PEERS)
    phases, likeness = np.angle(correlations), np.abs(correlations)
    usual = np.sort(likeness[peers], axis=1)[:, 3 * peers.shape[1] // 4] + 1e-12  # damage only lowers it
    gain = slopes - _middle(slopes[peers])
    turn = np.angle(np.exp(1j * (phases - _middle(phases[peers]))))
    loss = 1 - likeness / usual

    low, middling = wider.shape[1] // 10, 2 * wider.shape[1] // 5
    gains, turns, losses = np.sort(np.stack([np.abs(gain), np.abs(turn), loss])[:, wider], axis=2)
    gain_scatter = np.maximum(1.9 * gains[:, middling], _LEAST_SCATTER)
    turn_scatter = np.maximum(1.9 * turns[:, middling], _LEAST_SCATTER / usual)
    loss_scatter = np.maximum(1.4 * (losses[:, middling] - losses[:, low]), _LEAST_SCATTER / usual)

    near = np.abs(places[peers] - places[:, None]) <= _PEERS_REACH + 3 * gap
    unknown = np.where(np.count_nonzero(near, axis=1) < _LEAST_PAIRS, np.inf, 0)
    blind = np.where(usual < _LEAST_LIKENESS[gap], np.inf, unknown)
    return Correlations(slopes, gain, turn, loss, gain_scatter + unknown, turn_scatter + blind, loss_scatter + blind)


def _middle(values: Array) -> Array:
    """A median of each row, at a fraction of NumPy's overhead."""
    return np.asarray(np.sort(values, axis=1)[:, values.shape[1] // 2])
