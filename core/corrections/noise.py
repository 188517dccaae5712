"""Noise prewhitening."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.channels import FAR_NOISIER, name_channels
from aloha_mri.corrections.noise_store import NoiseRecord
from aloha_mri.data.finding import CHOICE, NOTE, WARNING, Findings, Rule
from aloha_mri.data.kspace import KSpace
from aloha_mri.data.readouts import Readouts
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Header

NO_NOISE = Rule("no-noise-scan", NOTE, "not whitened: the scan has no noise lines")
MISSING_NOISE = Rule(
    "missing-noise-scan",
    WARNING,
    "not whitened: the noise scan that the header names is missing; send it first (--noise)",
)
BAD_NOISE = Rule("bad-noise-scan", WARNING, "not whitened: {cause}", samples_a_coil=4)
LATE_NOISE = Rule("late-noise-scan", WARNING, "noise lines came after the first image, too late to whiten this scan")
ODD_CHANNELS = Rule(
    "noise-scan-channels",
    WARNING,
    "the noise scan shows {channels}; check the coil",
    noisier=FAR_NOISIER,  # than the median channel, in power
    silent=1e-3,
)
UNFILTERED_NOISE = Rule(
    "unfiltered-noise",
    CHOICE,
    "the noise lines show no receiver filter, as simulated ones do not; allowing for none",
    correlation=0.08,  # of neighbouring samples. The filter gives about 0.2.
)
USUAL_BANDWIDTH = Rule(
    "usual-noise-bandwidth",
    CHOICE,
    "the header has no relativeReceiverNoiseBandwidth; taking that of a Siemens receiver",
    share=0.793,  # of its band passes noise
)

_DEAD = 1e-6  # of the largest variance
_MAX_COILS = 1024  # the width of MRD's channel mask


class Whitener(NamedTuple):
    matrix: Array
    dwell_us: float


@dataclass
class NoiseSums:
    products: Array = field(default_factory=lambda: np.zeros((0, 0)))
    samples: int = 0
    dwell: float = 0.0
    energy: float = 0.0  # the sum of each sample times itself
    lagged: float = 0.0  # and times the one before

    def add(self, line: Acquisition) -> None:
        if not 0 < len(line.data) <= _MAX_COILS:
            return
        dwell = _dwell(line.head["sample_time_us"])
        if len(line.data) != len(self.products):  # the first line, or other coils from here on
            self.products, self.samples, self.dwell = np.zeros((len(line.data),) * 2, complex), 0, dwell
            self.energy = self.lagged = 0.0
        data = line.data.astype(complex)
        self.products += data @ data.conj().T * (dwell / self.dwell if dwell and self.dwell else 1)
        self.samples += data.shape[1]
        self.energy += float(np.vdot(data, data).real)
        self.lagged += float(np.vdot(data[:, 1:], data[:, :-1]).real)

    @property
    def correlation(self) -> float:
        """Of neighbouring samples."""
        return abs(self.lagged) / self.energy if self.energy else 1.0

    def record(self, header: Header) -> NoiseRecord | None:
        if self.samples < 2:
            return None
        return NoiseRecord(self.products / self.samples, self.dwell, self.samples, _coil_names(header))


def measured(earlier: NoiseSums, blocks: Iterable[Readouts]) -> NoiseSums:
    measurement = replace(earlier, products=earlier.products.copy())
    for line in (line for block in blocks for part in block.parts() for line in part.lines()):
        measurement.add(line)
    return measurement


def _dwell(value: float) -> float:
    return float(value) if 0 < value < math.inf else 0.0


def _coil_names(header: Header) -> tuple[str, ...]:
    return tuple(header.texts("acquisitionSystemInformation/coilLabel/coilName"))


def find_whitener(record: NoiseRecord | None, coils: int, header: Header) -> tuple[Whitener | None, Findings]:
    if record is None:
        return None, (MISSING_NOISE if header.noise_dependency else NO_NOISE).fire()
    try:
        covariance = _matching(record, coils, _coil_names(header))
    except InputError as error:
        return None, BAD_NOISE.fire(cause=error)
    rule, variances = ODD_CHANNELS, np.diag(covariance).real
    usual = np.median(variances)
    kinds = {"far noisier than the rest": variances > rule.noisier * usual, "silent": variances < rule.silent * usual}
    figures = (
        (variances.max(), rule.noisier) if variances.max() > rule.noisier * usual else (variances.min(), rule.silent)
    )
    figures = figures[0] / (usual or 1), figures[1]
    odd = [f"{name_channels(np.flatnonzero(which).tolist())} {kind}" for kind, which in kinds.items() if which.any()]
    return Whitener(whitening_matrix(covariance), record.dwell_us), rule.when(odd, *figures, channels=" and ".join(odd))


def _matching(record: NoiseRecord, coils: int, names: tuple[str, ...]) -> Array:
    """The covariance in this scan's coil order."""
    covariance, known = record.covariance, record.coil_names
    if len(set(names)) == coils and len(set(known)) == len(covariance):
        if not set(names) <= set(known):
            raise InputError("the noise scan used other coils")
        order = [known.index(name) for name in names]
        covariance = covariance[np.ix_(order, order)]
    if len(covariance) != coils:
        raise InputError(f"the noise has {len(covariance)} coils and the data {coils}")
    if record.samples < BAD_NOISE.samples_a_coil * coils and BAD_NOISE.is_on:
        raise InputError(f"{record.samples} noise samples are too few for {coils} coils")
    if not np.isfinite(covariance).all() or not covariance.any():
        raise InputError("the noise lines are zero or not finite")
    return covariance


def whitening_matrix(covariance: Array) -> Array:
    """The inverse square root, which keeps each channel close to its coil. Dead channels get no weight."""
    variances, directions = np.linalg.eigh(covariance)
    live = variances > _DEAD * variances[-1]
    matrix: Array = (directions[:, live] / np.sqrt(variances[live])) @ directions[:, live].conj().T
    return matrix


def whitened(buffer: KSpace, whitener: Whitener | None, correlation: float, header: Header, in_place: bool) -> KSpace:
    """Scaled so that the real and the imaginary part of one measured sample each have unit variance."""
    if whitener is None:
        return buffer.noted(AlohaWhitened="false")
    dwell = _dwell(buffer.frames[0].head["sample_time_us"])
    bandwidth = header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
    known = bool(dwell and whitener.dwell_us)
    if not 0 < bandwidth <= 1:
        bandwidth = USUAL_BANDWIDTH.share if USUAL_BANDWIDTH.when(known) else 1.0
    scale = math.sqrt(2 * (dwell / whitener.dwell_us * bandwidth if known else 1))
    unfiltered = known and UNFILTERED_NOISE.below(correlation, UNFILTERED_NOISE.correlation)
    noise = math.sqrt(2 / buffer.averages * (bandwidth if unfiltered else 1)) if known else None
    return replace(buffer.mixed(whitener.matrix * scale, in_place), noise=noise).noted(AlohaWhitened="true")
