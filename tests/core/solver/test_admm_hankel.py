import numpy as np
import pytest

from aloha_mri.simulate.phantom import add_noise
from aloha_mri.solver.admm.completion import KnownValues, complete_planes
from aloha_mri.solver.admm.hankel import Hankel
from aloha_mri.solver.admm.lmafit import lmafit

LIFTS = [
    Hankel(coils, shape, taps, stacked)
    for coils, shape, taps in [(1, (9, 12), (4, 3)), (3, (11, 7), (5, 4)), (2, (6, 1), (3, 1))]
    for stacked in (False, True)
]


def never():
    pass


def random(shape, seed=0):
    return add_noise(np.zeros(shape, np.complex64), 1, seed)


def point_sources(count, coils, shape, seed=0):
    """The k-space of `count` points off the grid, whose Hankel matrix has exactly that rank."""
    places = np.random.default_rng(seed).random((count, 2))
    waves = np.exp(2j * np.pi * np.tensordot(places, np.indices(shape), 1))
    return np.tensordot(random((coils, count), seed), waves, 1).astype(np.complex64)


@pytest.mark.parametrize("hankel", LIFTS)
def test_lift_has_its_adjoint(hankel):
    planes, matrices = random((2, hankel.coils, *hankel.shape)), random((2, *hankel.matrix_shape), 1)
    assert np.vdot(hankel.lift(planes), matrices) == pytest.approx(np.vdot(planes, hankel.adjoint(matrices)), rel=1e-4)


@pytest.mark.parametrize("hankel", LIFTS)
def test_unlift_undoes_lift(hankel):
    planes = random((2, hankel.coils, *hankel.shape))
    np.testing.assert_allclose(hankel.unlift(hankel.lift(planes)), planes, atol=1e-5)


def test_a_column_is_a_patch_of_all_coils_or_of_one():
    planes = random((1, 2, 6, 5))
    assert set(Hankel(2, (6, 5), (3, 2)).lift(planes)[0, :, 0]) == set(planes[0, :, :3, :2].ravel())
    assert set(Hankel(2, (6, 5), (3, 2), stacked=True).lift(planes)[0, :, 0]) == set(planes[0, 0, :3, :2].ravel())


def test_lmafit_finds_each_matrix_its_own_rank():
    matrices = np.stack([random((40, rank), rank) @ random((rank, 200)) for rank in (2, 5)])
    known = np.random.default_rng(0).random(matrices.shape) < 0.6
    left, ranks = lmafit(matrices * known, known, 1e-3, 20, never)
    assert 2 <= ranks[0] <= 4 < ranks[1] <= 7
    assert np.count_nonzero(left.any(axis=1), axis=1).tolist() == ranks.tolist()
    assert np.linalg.norm(left @ np.linalg.pinv(left) @ matrices - matrices) < 1e-2 * np.linalg.norm(matrices)


@pytest.mark.parametrize(("coils", "stacked"), [(1, False), (3, False), (3, True)])
def test_recovers_a_signal_of_known_rank_exactly(coils, stacked):
    hankel = Hankel(coils, (25, 22), (7, 7), stacked)
    truth = point_sources(4, coils, hankel.shape)[None]
    assert np.linalg.matrix_rank(hankel.lift(truth)[0], rtol=1e-4) == 4
    known = np.broadcast_to(np.random.default_rng(1).random(hankel.shape) < 0.4, truth.shape)
    completed, ranks = complete_planes(KnownValues(truth * known, known), hankel, 1e-3, 1e3, 150, never)
    assert 4 <= ranks[0] <= 6
    assert np.linalg.norm(completed - truth) < 1e-4 * np.linalg.norm(truth)
