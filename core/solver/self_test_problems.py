"""A tiny problem of each kind of scan, with its answer. Between them they call every library that a solve can need."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_mri.fourier import Array, to_kspace
from aloha_mri.solver.encodings.cartesian import plan
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.encodings.noncartesian import plan_trajectory
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan

_SIDE = 24
_Y, _X = np.mgrid[-1 : 1 : _SIDE * 1j, -1 : 1 : _SIDE * 1j]
_LINES = np.arange(_SIDE)[:, None] - _SIDE // 2
_QUICK: dict[str, Any] = {"effort": "fast", "filter_size": (3, 3)}


@dataclass(frozen=True)
class KnownProblem:
    plan: Plan
    truth: Array
    unsolved: Array  # the k-space that solving must improve on


def series() -> KnownProblem:
    """It needs every compiled kernel of a Cartesian scan with few coils."""
    truth = _kspace(2)[:, None] * np.array([1, 0.7], np.float32)[:, None, None]
    return _masked(truth, _random_points(2), Options(**_QUICK))


def slice_with_reference_lines() -> KnownProblem:
    """Its Gram matrices are large enough for the routines that take one at a time."""
    truth = _kspace(4)
    return _masked(truth, _LINES % 2 == 0, Options(effort="fast"), truth[:, 6:18, 4:20])


def volume() -> KnownProblem:
    planes = _kspace(2)[..., None] * np.array([1, 0.5], np.float32)
    return _masked(to_kspace(planes, (-1,)), _random_points(1)[0, ..., None], Options(volume=True, **_QUICK))


def epi() -> KnownProblem:
    truth, backward = _kspace(2), _LINES % 2
    ghosted = np.where(backward, _kspace(2, np.exp(0.4j * _X + 0.2j)), truth)
    work = plan(ghosted, np.ones((1, 1), bool), Options(**_QUICK))
    return KnownProblem(replace(work, encoding=EchoTrain.of(backward[:, 0])), truth, ghosted)


def radial() -> KnownProblem:
    angles, radii = np.pi * np.arange(16)[:, None] / 16, np.arange(-_SIDE, _SIDE) / 2
    positions = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1).reshape(-1, 2)
    x, y = (np.exp(-2j * np.pi * positions[:, axis] * _LINES / _SIDE) for axis in (0, 1))
    samples = np.einsum("cys,ys->cs", _images(2) @ x, y).astype(np.complex64) / _SIDE
    data, truth = Plane(samples, positions, np.zeros(len(positions), int)), _kspace(2)[:, None]
    return KnownProblem(plan_trajectory(data, (_SIDE, _SIDE), Options(**_QUICK)), truth, 0 * truth)


def admm() -> KnownProblem:
    return _masked(_kspace(1), _random_points(1)[0], Options(solver="admm", levels=1, filter_size=(7, 7)))


PROBLEMS = {
    "a series": series,
    "a slice with reference lines": slice_with_reference_lines,
    "a volume": volume,
    "EPI": epi,
    "radial spokes": radial,
    "the admm solver": admm,
}


def _images(coils: int) -> Array:
    """A disc, as coils around it see it."""
    sensitivities = np.exp([_X + 1j * _Y, -_X - 0.5j * _X, 1.5 * _Y - 0.5j * _X, -1.5 * _Y + 0.5j * _Y][:coils])
    return np.asarray(sensitivities * (np.hypot(_Y, _X) < 0.6))


def _kspace(coils: int, phase: Array | float = 1.0) -> Array:
    return to_kspace(_images(coils) * phase).astype(np.complex64)


def _random_points(frames: int) -> Array:
    return np.asarray((np.random.default_rng(0).random((frames, _SIDE, _SIDE)) < 0.5) | (np.hypot(_Y, _X) < 0.2))


def _masked(truth: Array, mask: Array, options: Options, reference: Array | None = None) -> KnownProblem:
    return KnownProblem(plan(truth, mask, options, reference), truth, truth * mask)
