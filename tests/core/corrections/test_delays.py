import numpy as np
import pytest

from aloha_mri.corrections.delays import Delays, estimate_delays


def spokes(delays, count=21, coils=4, noise=0.0, oversampling=2, seed=0):
    """Of a cloud of points, by the signal equation; and their nominal paths."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-0.3, 0.35, (200, 2))
    weights = np.exp(places @ (rng.normal(0, 2, (2, coils)) + 2j * rng.normal(0, 1, (2, coils))))
    data, paths = [], []
    for angle in np.radians(111.246) * np.arange(count):
        direction = np.array([np.cos(angle), np.sin(angle)])
        paths.append(np.outer(np.arange(-32, 32) / oversampling, direction))
        true = paths[-1] - delays.matrix @ direction / oversampling
        signal = (np.exp(-2j * np.pi * true @ places.T) @ weights).T * np.exp(1j * direction @ delays[3:])
        data.append(signal + noise * np.abs(signal).max() * (rng.normal(size=(*signal.shape, 2)) @ [1, 1j]))
    return data, paths


@pytest.mark.parametrize("more", [{}, {"count": 7}, {"noise": 0.005}, {"oversampling": 1}, {"coils": 1}])
@pytest.mark.parametrize(
    "true", [Delays(0.6, 0.6), Delays(-1.5, -0.7, 0.2), Delays(3, 3), Delays(0.3, 0.3, 0, 0.2, -0.4)]
)
def test_delays_and_phases_are_found(true, more):
    assert estimate_delays(*spokes(true, **more)) == pytest.approx(tuple(true), abs=0.06)


@pytest.mark.parametrize("delay", [-9, 5, 8])
def test_long_delays_are_found(delay):
    assert estimate_delays(*spokes(Delays(delay, delay))) == pytest.approx((delay, delay, 0, 0, 0), abs=0.06)


@pytest.mark.parametrize("first", [-32, -31.5])
@pytest.mark.parametrize("delay", [0, 0.5, -1.3])
def test_a_round_phantom_in_one_coil_tells_its_delay(delay, first):
    along = first + np.arange(64)
    paths = [np.outer(along / 2, (np.cos(angle), np.sin(angle))) for angle in np.pi * np.arange(20) / 20]
    found = estimate_delays([np.sinc(0.35 * (along - delay))[None]] * len(paths), paths)
    assert found == pytest.approx((delay, delay, 0, 0, 0), abs=0.03)


@pytest.mark.parametrize("more", [{}, {"count": 5}, {"coils": 1}, {"oversampling": 1}])
def test_none_are_made_up(more):
    for seed, noise in enumerate((0, 0.01, 0.03, 0.1, 1)):
        assert estimate_delays(*spokes(Delays(), noise=noise, seed=seed, **more)) in (Delays(), None)
