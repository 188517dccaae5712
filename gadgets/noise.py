"""Noise prewhitening."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from aloha_mri.corrections.channels import FAR_NOISIER, name_channels
from aloha_mri.corrections.noise_store import NoiseRecord
from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import InputError, StorageError
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Acquisition, Flag, Header, Notice

_DEFAULT_BANDWIDTH = 0.793  # the share of a Siemens receiver's band that passes noise
_SAMPLES_PER_COIL = 4
_WHITE = 0.08  # the correlation of neighbouring samples. That filter gives about 0.2.
_DEAD = 1e-6  # of the largest variance
_SILENT = 1e-3  # of the median one
_MAX_COILS = 1024  # the width of MRD's channel mask


class Noise(Gadget):
    """Whitens the coils with the scan's noise lines, or with the earlier noise scan that its header names."""

    takes = (Kind.KSPACE,)

    whiten: bool = Field(True, description="Off leaves the data as they are; the noise is still stored.")

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        measured = _Measurement(scan.header)
        # Fixed at the first buffer, so that all images of a scan share one scale.
        whiteners: dict[int, tuple[Array, float] | None] = {}
        for message in messages:
            if isinstance(message, Acquisition) and message.has(Flag.NOISE):
                measured.add(message)
                if whiteners:
                    yield Notice("noise lines came after the first image, too late to whiten this scan")
            elif isinstance(message, KSpace) and self.whiten:
                coils = len(message.data)
                if coils not in whiteners:
                    whiteners[coils], notice = _find_whitener(measured.record(), coils, scan)
                    yield from [notice] if notice else []
                whitener = whiteners[coils]
                if whitener:
                    yield _whiten(message, *whitener, measured.is_white, scan)
                else:
                    yield message.noted(AlohaWhitened="false")
            else:
                yield message
        measurement, record = scan.header.text("measurementInformation/measurementID"), measured.record()
        if scan.noise_store and measurement and record:
            try:
                scan.noise_store.save(measurement, record)
            except StorageError:
                yield Notice("the noise could not be stored for later scans; check the server's disk")


class _Measurement:
    def __init__(self, header: Header) -> None:
        self._names = _coil_names(header)
        self._products: Array = np.zeros((0, 0))
        self._samples, self._dwell = 0, 0.0
        self._energy = self._lagged = 0.0  # the sums of each sample times itself, and times the one before

    def add(self, line: Acquisition) -> None:
        if not 0 < len(line.data) <= _MAX_COILS:
            return
        dwell = _dwell(line.head["sample_time_us"])
        if len(line.data) != len(self._products):  # the first line, or other coils from here on
            self._products, self._samples, self._dwell = np.zeros((len(line.data),) * 2, complex), 0, dwell
        data = line.data.astype(complex)
        self._products += data @ data.conj().T * (dwell / self._dwell if dwell and self._dwell else 1)
        self._samples += data.shape[1]
        self._energy += float(np.vdot(data, data).real)
        self._lagged += float(np.vdot(data[:, 1:], data[:, :-1]).real)

    @property
    def is_white(self) -> bool:
        """Whether the lines show none of the receiver's filter, as simulated ones do not."""
        return abs(self._lagged) < _WHITE * self._energy

    def record(self) -> NoiseRecord | None:
        if self._samples < 2:
            return None
        return NoiseRecord(self._products / self._samples, self._dwell, self._samples, self._names)


def _dwell(value: float) -> float:
    return float(value) if 0 < value < math.inf else 0.0


def _coil_names(header: Header) -> tuple[str, ...]:
    return tuple(header.texts("acquisitionSystemInformation/coilLabel/coilName"))


def _find_whitener(
    record: NoiseRecord | None, coils: int, scan: ScanContext
) -> tuple[tuple[Array, float] | None, Notice | None]:
    dependency = scan.header.noise_dependency
    if record is None and dependency and scan.noise_store:
        record = scan.noise_store.load(dependency)
    if record is None and dependency:
        return None, Notice("not whitened: the noise scan that the header names is missing; send it first (--noise)")
    if record is None:
        return None, Notice("not whitened: the scan has no noise lines", "info")
    try:
        covariance = _matching(record, coils, _coil_names(scan.header))
    except InputError as error:
        return None, Notice(f"not whitened: {error}")
    return (whitening_matrix(covariance), record.dwell_us), _odd_channels(np.diag(covariance).real)


def _odd_channels(variances: Array) -> Notice | None:
    usual = np.median(variances)
    kinds = {"far noisier than the rest": variances > FAR_NOISIER * usual, "silent": variances < _SILENT * usual}
    odd = [f"{name_channels(np.flatnonzero(which).tolist())} {kind}" for kind, which in kinds.items() if which.any()]
    return Notice(f"the noise scan shows {' and '.join(odd)}; check the coil") if odd else None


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
    if record.samples < _SAMPLES_PER_COIL * coils:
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


def _whiten(buffer: KSpace, matrix: Array, noise_dwell: float, is_white: bool, scan: ScanContext) -> KSpace:
    """Scale so that the real and the imaginary part of one measured sample each have unit variance."""
    dwell = _dwell(buffer.frames[0].head["sample_time_us"])
    bandwidth = scan.header.number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
    bandwidth = bandwidth if 0 < bandwidth <= 1 else _DEFAULT_BANDWIDTH
    known = bool(dwell and noise_dwell)
    whitened = buffer.mixed(matrix * math.sqrt(2 * (dwell / noise_dwell * bandwidth if known else 1)), scan.in_place)
    noise = math.sqrt(2 / buffer.averages * (bandwidth if is_white else 1))  # with no filter to allow for, it is less
    return replace(whitened, noise=noise if known else None).noted(AlohaWhitened="true")
