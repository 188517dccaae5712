"""Trajectories, and a phantom's samples on them. Positions are (readout, sample, kx and ky) in grid steps."""

from dataclasses import dataclass

import finufft
import numpy as np

from aloha_mri.fourier import nmse, resize, root_sum_of_squares, to_image, to_kspace
from aloha_mri.simulate.phantom import add_noise, coil_maps, head
from aloha_mri.solver.encodings.trajectory.plane import Plane

GOLDEN = np.pi * 2 / (1 + np.sqrt(5))


def columns(points):
    return np.stack([points.real, points.imag], axis=-1)


def spokes(size, angles, oversampling=2):
    return columns(np.exp(1j * angles)[:, None] * np.arange(-size / 2, size / 2, 1 / oversampling))


def golden_spokes(size, count):
    return spokes(size, GOLDEN * np.arange(count))


def spiral(size, arms, inner=1.0, outer=3.0):
    """The distance between neighbouring arms grows from `inner` grid steps to `outer`."""
    radius = np.linspace(0, size / 2, 4000)
    angle = np.cumsum(2 * np.pi / arms / np.linspace(inner, outer, len(radius))) * radius[1]
    arm = radius * np.exp(1j * angle)
    path = np.concatenate([[0], np.cumsum(np.abs(np.diff(arm)))])
    even = np.interp(np.arange(0, path[-1], 0.5), path, arm)
    return columns(np.exp(2j * np.pi * np.arange(arms) / arms)[:, None] * even)


def random_trajectory(rng, size):
    kind = rng.choice(["golden", "uniform", "random", "centre-out", "spiral", "propeller", "rosette", "points"])
    count = max(3, round(size * np.pi / 2 / np.exp(rng.uniform(0, np.log(14)))))
    turns = np.arange(count) / count
    if kind == "spiral":
        return kind, spiral(size, rng.integers(1, 17), rng.choice([0.5, 1, 1, 1.5, 2, 3]), rng.uniform(1, 7))
    if kind == "propeller":
        blades, width = max(2, count // 8), rng.integers(4, 11)
        blade = np.arange(-size / 2, size / 2, 0.5) + 1j * (np.arange(width)[:, None] - width // 2)
        return kind, columns(np.exp(1j * np.pi * np.arange(blades) / blades)[:, None] * blade.ravel())
    if kind == "rosette":
        time = np.linspace(0, np.pi, 4 * size)
        return kind, columns(size / 2 * np.sin(time) * np.exp(1j * (time + 2 * np.pi * turns[:, None])))
    if kind == "points":
        radius = size / 2 * rng.random((count, size)) ** rng.uniform(0.6, 1.2)
        return kind, columns(radius * np.exp(2j * np.pi * rng.random(radius.shape)))
    if kind == "centre-out":
        return kind, spokes(size, GOLDEN * 2 * np.arange(2 * count))[:, size:]
    angles = {"golden": GOLDEN * count * turns, "uniform": np.pi * turns, "random": np.pi * rng.random(count)}[kind]
    return kind, spokes(size, angles, rng.choice([1, 2]))


@dataclass
class Scan:
    samples: np.ndarray  # (coil, readout, sample)
    positions: np.ndarray
    kspace: np.ndarray  # the truth, with no noise

    @property
    def shape(self):
        return self.kspace.shape[-2:]

    def error(self, kspace):
        return nmse(root_sum_of_squares(to_image(kspace)), root_sum_of_squares(to_image(self.kspace)))

    def gridding_error(self):
        """At its best scale, which flatters it."""
        flat = self.positions.reshape(-1, 2)
        data = Plane(self.samples.reshape(len(self.samples), -1), flat, np.zeros(len(flat), int))
        plain = data.gridded(self.shape)[:, 0]
        image, truth = (root_sum_of_squares(to_image(each)) for each in (plain, self.kspace))
        return self.error(plain * (np.vdot(image, truth) / np.vdot(image, image)))


def scanned(positions, shape, coils, noise=0.005, overfill=1.0, seed=0, **anatomy):
    """From pixels twice as fine as the image's. The phantom's own field of view is `overfill` times the image's."""
    whole = tuple(2 * round(n * overfill / 2) for n in shape)
    fine = tuple(2 * n for n in whole)
    images = coil_maps(coils, fine) * head(fine, **anatomy)
    y, x = (positions[..., axis].ravel() * np.pi / n for axis, n in zip((1, 0), shape, strict=True))
    samples = finufft.nufft2d2(y, x, images.astype(complex), nthreads=1) / (4 * np.sqrt(np.prod(shape)))
    truth = to_kspace(resize(to_image(resize(to_kspace(images), whole) / 2), shape))
    return Scan(add_noise(samples.reshape(coils, *positions.shape[:-1]).astype("c8"), noise, seed), positions, truth)


def random_scan(seed, sizes=(32, 48, 50, 64, 81, 96)):
    rng = np.random.default_rng(seed)
    size = int(rng.choice(sizes))
    kind, positions = random_trajectory(rng, size)
    shape = (size, size) if rng.random() < 0.75 else (size, size * 3 // 4)
    coils, noise = int(rng.choice([1, 1, 2, 3, 4, 8, 12])), float(np.exp(rng.uniform(np.log(1e-4), np.log(0.1))))
    positions = positions * (shape[1] / size, 1)
    return kind, scanned(positions, shape, coils, noise, seed=seed, z=rng.uniform(-0.4, 0.4))
