"""Noise maps against repeated noisy scans, and against what theory gives for a plain FFT."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.noncartesian import NonCartesianSimulation
from aloha_mri.simulate.phantom import add_noise, phantom_kspace
from aloha_mri.simulate.scan import Simulation
from support.scans import noise_lines, picture, run

SHAPE, SIGMA = (48, 40), 0.02
CLEAN = phantom_kspace(SHAPE, 4, noise=0)
OBJECT = picture(CLEAN) > 0.3


def by_content(simulation, output, chain="aloha", noise_scan=True, replicas=12):
    noise = noise_lines(next(iter(simulation)), SIGMA * np.eye(4)) if noise_scan else []
    result = run(simulation.header, [*noise, *simulation], chain, {"image.output": output, "image.replicas": replicas})
    return {image.meta["AlohaContent"]: image.data.squeeze() for image in result.images}, result.rules


def noisy(mask, seed=0):
    return Simulation(add_noise(CLEAN, SIGMA, seed)[None, :, None, None], mask)


@pytest.mark.parametrize("noise_scan", [True, False])
def test_a_full_scan_has_the_noise_of_theory_and_a_g_factor_of_one(noise_scan):
    maps, rules = by_content(noisy(np.ones(48, bool)), "magnitude,noise,snr,gfactor", "fft", noise_scan, 32)
    gain = maps["magnitude"][OBJECT].mean() / picture(CLEAN)[OBJECT].mean()
    assert maps["noise"][OBJECT].mean() == pytest.approx(gain * SIGMA / np.sqrt(2), rel=0.04 if noise_scan else 0.15)
    assert maps["gfactor"][OBJECT].mean() == pytest.approx(1, rel=0.03)
    assert np.allclose(maps["snr"] * maps["noise"], maps["magnitude"], rtol=1e-4)
    assert ("estimated-noise" in rules) != noise_scan


def test_it_follows_the_noise_through_the_solver_and_leaves_the_image_alone():
    mask = regular_lines(48, 2, 16)[:, 0]
    repeats = [by_content(noisy(mask, seed), "magnitude")[0]["magnitude"] for seed in range(12)]
    maps, _ = by_content(noisy(mask), "magnitude,noise")
    assert np.array_equal(maps["magnitude"], repeats[0])
    expected = np.var(repeats, axis=0, ddof=1)[OBJECT].mean()
    assert np.sqrt(np.mean(maps["noise"][OBJECT] ** 2) / expected) == pytest.approx(1, rel=0.1)


def test_off_the_grid():
    radial = NonCartesianSimulation(shape=(24, 24), coils=4, noise=SIGMA)
    repeats = [by_content(replace(radial, seed=seed), "magnitude", "fft")[0]["magnitude"] for seed in range(12)]
    inside = repeats[0] > 0.3 * repeats[0].max()
    expected = np.var(repeats, axis=0, ddof=1)[inside].mean()
    noise = by_content(radial, "noise", "fft")[0]["noise"]
    assert np.sqrt(np.mean(noise[inside] ** 2) / expected) == pytest.approx(1, rel=0.15)


def test_a_scan_whose_noise_cannot_be_told_keeps_its_image():
    tiny = Simulation(add_noise(CLEAN[None, :, None, None, 18:30, 14:26], SIGMA), np.ones(12, bool))
    maps, rules = by_content(tiny, "magnitude,noise", noise_scan=False)
    assert list(maps) == ["magnitude"] and "no-noise-map" in rules
