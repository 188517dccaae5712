"""Pseudo-replicas: a buffer with fresh noise, through the rest of the chain, to show how noise reaches each pixel."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.solver.rim import without_signal

# The data have their own noise already. With as much again, the solver would smooth more than it did.
_AMPLITUDE = 0.5
_SMOOTHING = 0.7  # pixels over which the variance is averaged

Magnitude = Callable[[Array], Array]  # of a frame's (coil, kz, ky, kx)
Fill = Callable[[Iterator[KSpace]], Generator[KSpace]]  # as the buffer itself was filled


class NoiseMaps:
    """For the wanted frames of a buffer that the chain has kept the `unfilled` form of."""

    def __init__(self, buffer: KSpace, magnitude: Magnitude, count: int, fill: Fill) -> None:
        if buffer.unfilled is None:
            raise InputError("a gadget made a new buffer, which does not lead back to the measured samples")
        self._buffer, self._source, self._magnitude, self._count = buffer, buffer.unfilled, magnitude, count
        self.estimated = self._source.noise is None
        self._colour = _AMPLITUDE * _noise_root(self._source)
        self._variances = self._through_the_chain(fill)

    def deviation(self, frame: int) -> Array:
        return self._variances[frame].deviation()

    def snr(self, frame: int) -> Array:
        return _ratio(self._magnitude(self._buffer.data[:, frame]), self.deviation(frame))

    def g_factor(self, frame: int) -> Array:
        """Against a scan that measures all of the acquired extent."""
        full, random, extent = _Variance(), np.random.default_rng(1), (slice(None), *self._buffer.extent)
        for _ in range(self._count):
            kspace = self._buffer.data[:, frame].copy()
            kspace[extent] += self._noise(kspace[extent].shape, random)
            full.add(self._magnitude(kspace))
        return _ratio(self.deviation(frame), full.deviation() * self._source.acceleration**0.5)

    def _through_the_chain(self, fill: Fill) -> dict[int, "_Variance"]:
        wanted = {_counters(frame): index for index, frame in enumerate(self._buffer.frames) if frame.wanted}
        variances = {index: _Variance() for index in wanted.values()}
        with closing(fill(self._replicas())) as replicas:
            for replica in replicas:
                for own, frame in enumerate(replica.frames):  # a stack's frames may come back one by one
                    if _counters(frame) in wanted:
                        variances[wanted[_counters(frame)]].add(self._magnitude(replica.data[:, own]))
        if any(variance.count < 2 for variance in variances.values()):
            raise InputError("a gadget did not pass the replicas on")
        return variances

    def _replicas(self) -> Iterator[KSpace]:
        source, noise = self._source, partial(self._noise, random=np.random.default_rng(0))
        for _ in range(self._count):
            data, encoding = source.encoding.with_noise(source.data, source.mask, noise)
            yield replace(source, data=data, encoding=encoding)

    def _noise(self, shape: tuple[int, ...], random: "np.random.Generator") -> Array:
        white = random.standard_normal((shape[0], 2 * int(np.prod(shape[1:]))), np.float32).view(np.complex64)
        return np.asarray((self._colour * np.float32(0.5**0.5)) @ white).reshape(shape)


class _Variance:
    """Of images that are added one at a time."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, image: Array) -> None:
        self.count += 1
        change = image - self._mean
        self._mean = self._mean + change / self.count
        self._squares = self._squares + change * (image - self._mean)

    def deviation(self) -> Array:
        smooth = scipy.ndimage.gaussian_filter(self._squares / (self.count - 1), _SMOOTHING)
        return np.asarray(np.sqrt(np.maximum(smooth, 0)) / _AMPLITUDE, np.float32)


def _counters(frame: Frame) -> bytes:
    return bytes(frame.head["idx"].tobytes())


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


def _noise_root(buffer: KSpace) -> Array:
    """The (coil, coil) matrix that turns white noise of unit power into the buffer's."""
    if buffer.noise is not None:
        return np.diag([buffer.noise * coil.any() for coil in buffer.data]).astype(np.complex64)
    covariance = buffer.encoding.rim_covariance(buffer.data, buffer.mask, buffer.extent)
    if covariance is None:
        raise InputError("the scan has no noise lines, and too few whole readouts to tell its noise")
    levels, directions = np.linalg.eigh(without_signal(covariance))
    return np.asarray(directions * np.sqrt(np.maximum(levels, 0)), np.complex64)
