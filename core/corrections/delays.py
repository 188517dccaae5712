"""Gradient delays of a radial scan. Where two spokes truly cross, they have measured the same value.

A spoke that steps by v from sample to sample is taken to lie at its nominal place minus D v, with D a symmetric 2 x 2
matrix in samples: the model of Rosenzweig, Holme and Uecker's RING. Here D is fitted to all crossings at once.
Eddy currents also give each spoke a phase that follows its gradient. It would bias D, so it is fitted too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_mri.data.finding import CHOICE, VETO, Rule
from aloha_mri.fourier import Array

GRADIENT_DELAYS = Rule(
    "gradient-delays",
    CHOICE,
    "the spokes agree clearly better under gradient delays, so those are corrected",
    share=0.7,  # of the mismatch, that a fit may leave. More is taken for chance.
    negligible=2e-4,  # a mismatch that no image shows
    farthest=4.0,  # samples from the echo
    moved_echo=4,  # times the power at the nominal k = 0
)
DELAY_FROM_ECHO = Rule(
    "delay-from-echo",
    CHOICE,
    "the spokes are alike, as those of a round phantom in one coil, so the echo's place gives their delay",
    alike=0.005,  # of the echoes' energy: spokes that differ by less agree under any delay
    samples=0.05,
)
DELAYS_MISFIT = Rule(
    "delays-misfit",
    VETO,
    "the spokes disagree where they cross under any delays, so none are taken from them",
    mismatch=0.25,  # unrelated values give 1
)

_SIDE = 24  # samples on each side of the echo, from which values between samples are found
_LEAST_SIDE = 6
_MOST_SPOKES, _FEWEST_PAIRS = 96, 3
_PARTNERS = np.radians([60, 90, 120])
_LEAST_SINE = 0.6
_EVEN = 0.05  # of a step
_STEPS = 8
# What may vary of a `Delays`, from the simplest on: one delay for both axes or all three, without and with phases.
_ONE_DELAY = np.array([[1.0, 1, 0, 0, 0]])
_MODELS = _ONE_DELAY, np.eye(5)[:3], np.vstack([_ONE_DELAY, np.eye(5)[3:]]), np.eye(5)


class Delays(NamedTuple):
    """In samples. A positive one puts each sample further back along its spoke."""

    x: float = 0.0
    y: float = 0.0
    xy: float = 0.0
    phase_x: float = 0.0  # radians, of a spoke along x
    phase_y: float = 0.0

    @property
    def matrix(self) -> Array:
        return np.array([[self.x, self.xy], [self.xy, self.y]])

    def applied(self, path: Array) -> Array:
        """Where the samples of a nominal path truly lie."""
        return np.asarray(path - np.gradient(path, axis=0) @ self.matrix)

    def phase(self, steps: Array) -> Array:
        """The factor that eddy currents put on spokes with these (..., kx and ky) steps."""
        lengths = np.maximum(np.linalg.norm(steps, axis=-1), 1e-30)
        return np.asarray(np.exp(1j * (steps @ (self.phase_x, self.phase_y)) / lengths))


def estimate_delays(
    spokes: Sequence[Array], paths: Sequence[Array], frames: Array | None = None, expected: Delays | None = None
) -> Delays | None:
    """From (coil, sample) spokes in the order of time, and their trajectories. None if they cannot tell.

    Only spokes of the same frame are compared. Delays that explain no more than chance would come back as the
    `expected` ones, or as zero.
    """
    if not GRADIENT_DELAYS.is_on:
        return None
    crossings = _Crossings.of(spokes, paths, np.zeros(len(paths), int) if frames is None else frames)
    if crossings is None:
        return None
    lags, power = crossings.echo()
    rule, best = GRADIENT_DELAYS, expected or Delays()
    peak = float(lags[power.argmax()]) if power.max() > rule.moved_echo * power[len(power) // 2] else 0.0
    middle = float(np.average(lags, weights=power))
    if crossings.are_alike() and DELAY_FROM_ECHO.above(abs(middle), DELAY_FROM_ECHO.samples):
        best = Delays(middle, middle)
    unfitted, trials = best, peak + np.arange(-rule.farthest, rule.farthest + 0.01, 0.25)
    start = min(trials, key=lambda delay: crossings.mismatch(Delays(delay, delay)))
    for freedoms in _MODELS:
        fitted = _refine(crossings, Delays(start, start), freedoms)
        is_near = np.abs(np.subtract(fitted, Delays(peak, peak))).max() <= rule.farthest
        if is_near and crossings.mismatch(fitted) < rule.share * crossings.mismatch(best) - rule.negligible:
            best = fitted
    if DELAYS_MISFIT.above(left := crossings.mismatch(best), DELAYS_MISFIT.mismatch):
        return None
    if best is not unfitted:
        rule.fire(left / crossings.mismatch(unfitted), rule.share)
    return best


@dataclass(frozen=True)
class _Crossings:
    """Pairs of spokes. The first axis of each array is the two of a pair."""

    echoes: Array  # (2, pair, coil, sample), around the sample nearest to k = 0
    centres: Array  # (2, pair, kx and ky): that sample's nominal position
    steps: Array  # (2, pair, kx and ky)

    @classmethod
    def of(cls, spokes: Sequence[Array], paths: Sequence[Array], frames: Array) -> "_Crossings | None":
        middles = np.array([np.hypot(*path.T).argmin() for path in paths])
        side = min(_SIDE, *(min(at, len(path) - 1 - at) for at, path in zip(middles, paths, strict=True)))
        if side < _LEAST_SIDE:
            return None
        around = [slice(at - side, at + side + 1) for at in middles]
        near = np.array([path[part] for path, part in zip(paths, around, strict=True)], float)
        steps = (near[:, -1] - near[:, 0]) / (2 * side)
        if np.abs(np.diff(near, axis=1) - steps[:, None]).max() >= _EVEN * np.hypot(*steps.T).min():
            return None
        pairs = _pairs(np.arctan2(steps[:, 1], steps[:, 0]), frames)
        if pairs.shape[1] < _FEWEST_PAIRS:
            return None
        echoes = np.array([[spokes[at][:, around[at]] for at in row] for row in pairs], np.complex128)
        largest = np.abs(echoes).max()
        return cls(echoes / largest, near[pairs, side], steps[pairs]) if largest else None

    def echo(self) -> tuple[Array, Array]:
        """For each sample, how far it is past the nominal k = 0, and its power in all spokes."""
        past = (self.centres * self.steps).sum(axis=-1) / np.square(self.steps).sum(axis=-1)
        count = self.echoes.shape[-1]
        return np.arange(count) - count // 2 + past.mean(), np.square(np.abs(self.echoes)).sum(axis=(0, 1, 2))

    def are_alike(self) -> bool:
        difference = np.square(np.abs(self.echoes[0] - self.echoes[1])).sum()
        return bool(difference < DELAY_FROM_ECHO.alike * self.echo()[1].sum())

    def differences(self, delays: Delays) -> Array:
        """(pair, coil), at the crossings that these delays would give, over the size of the values there."""
        first, second = self.centres - self.steps @ delays.matrix
        along = _cross(second - first, self.steps[::-1]) / _cross(*self.steps)  # (2, pair), in samples
        offsets = np.arange(self.echoes.shape[-1]) - self.echoes.shape[-1] // 2
        values = (self.echoes @ np.sinc(along[..., None] - offsets)[..., None])[..., 0]
        values = values / delays.phase(self.steps)[..., None]
        size = np.sqrt(np.square(np.abs(values)).sum(axis=(0, 2)).mean())
        return np.asarray((values[0] - values[1]) / max(size, 1e-30))

    def mismatch(self, delays: Delays) -> float:
        """Of a typical pair, so that a few spoilt spokes do not count."""
        squares = np.sort(np.square(np.abs(self.differences(delays))).sum(axis=1))
        return float(squares[: len(squares) - len(squares) // 5].mean())


def _cross(first: Array, second: Array) -> Array:
    return np.asarray(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])


def _pairs(angles: Array, frames: Array) -> Array:
    """(2, pair): spokes that cross steeply, and were measured soon after each other if there is a choice."""
    order, pairs = np.arange(len(angles)), set()
    for first in np.unique(np.linspace(0, len(angles) - 1, _MOST_SPOKES).astype(int)).tolist():
        turn = (angles - angles[first]) % np.pi
        usable = (frames == frames[first]) & (np.sin(turn) >= _LEAST_SINE)
        for wanted in _PARTNERS if usable.any() else ():
            second = int(np.where(usable, np.abs(turn - wanted) + 0.005 * np.abs(order - first), np.inf).argmin())
            pairs.add((min(first, second), max(first, second)))
    return np.array(sorted(pairs), int).reshape(-1, 2).T


def _refine(crossings: _Crossings, start: Delays, freedoms: Array) -> Delays:
    """Gauss-Newton steps along the rows of `freedoms`, with less weight on the pairs that fit worst."""
    delays, nudge = np.array(start), 1e-3
    for _ in range(_STEPS):
        differences = crossings.differences(Delays(*delays))
        squares = np.square(np.abs(differences)).sum(axis=1, keepdims=True)
        weights = (1 + squares / (4 * np.median(squares) + 1e-30)) ** -0.5
        nudged = np.array([crossings.differences(Delays(*(delays + nudge * freedom))) for freedom in freedoms])
        slopes = (weights * (nudged - differences) / nudge).reshape(len(freedoms), -1)
        right_hand_side = (slopes.conj() @ (weights * differences).ravel()).real
        step = np.linalg.lstsq((slopes.conj() @ slopes.T).real, right_hand_side)[0] @ freedoms
        delays = delays - np.clip(step, -0.5, 0.5)
        if np.abs(step).max() < nudge:
            break
    return Delays(*delays.tolist())
