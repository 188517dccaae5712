"""The method through a chain. The solver's own tests are under core/solver."""

import re

import numpy as np
import pytest

import aloha_mri
from aloha_mri.errors import DeviceError
from aloha_mri.fourier import nmse, to_image, to_kspace
from aloha_mri.gadgets.engine import executor
from aloha_mri.simulate.masks import kt_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import add_noise, coil_maps, head
from aloha_mri.simulate.scan import Simulation
from aloha_mri.solver import planning
from support.scans import assert_same_images, difference, edit, header_with, limit, picture, run, scan, truth
from support.workers import ThreadWorkers


def errors(simulation, *arguments, **more):
    images = run(simulation.header, simulation, *arguments, **more).images
    return np.array([nmse(image.data, truth(simulation, frame=i)) for i, image in enumerate(images)])


def test_the_chain_gives_what_complete_gives_and_records_how():
    sparse = scan(acceleration=2)
    (image,) = run(sparse.header, sparse).images
    assert difference(image.data, picture(aloha_mri.complete(sparse.kspace[0, :, 0, 0], sparse.mask[:, None]))) < 1e-4
    recorded = [image.meta[f"Aloha{name}"] for name in ("Solver", "Acceleration", "Version", "Device")]
    assert recorded == ["irls", "2.00", aloha_mri.__version__, "cpu"]
    assert "=" in image.meta["AlohaSettings"]


def test_full_data_skip_the_solver():
    assert run(scan().header, scan(), executor=NoWork()).images[0].meta["AlohaSolver"] == "none"


class NoWork:
    capacity = 1


@pytest.mark.parametrize(
    ("chain", "parameters"),
    [("aloha-admm", {}), ("aloha", {"aloha.noisy": True}), ("aloha", {"aloha.weighting": "undecimated"})],
)
def test_each_variant_beats_zero_filling(chain, parameters):
    sparse = scan(acceleration=2)
    assert errors(sparse, chain, parameters) < 0.5 * errors(sparse, "fft")


@pytest.mark.parametrize(("chain", "coils"), [("aloha", 1), ("aloha", 4), ("aloha-admm", 2)])
def test_frames_are_completed_together(chain, coils):
    series = scan((48, 24), coils, frames=12, mask=kt_lines(12, 48, 4).reshape(12, 1, 48))
    assert errors(series, chain).mean() < 0.3 * errors(series, "fft").mean()


def test_a_volume_is_completed_on_its_phase_encode_planes():
    volume = scan((32, 16), partitions=32, mask=random_points((32, 32), 3))
    (image,) = run(volume.header, volume).images
    assert image.data.shape == (1, 32, 32, 16)
    assert nmse(image.data, truth(volume)) < 0.3 * errors(volume, "fft")


@pytest.mark.parametrize(("coils", "centre", "chain"), [(1, 12, "aloha"), (4, 0, "aloha"), (4, 12, "fft")])
def test_sampling_that_cannot_give_a_good_image_is_marked(coils, centre, chain):
    hopeless = scan(coils=coils, mask=regular_lines(48, 3, centre)[:, 0])
    result = run(hopeless.header, hopeless, chain)
    assert result.warnings
    assert not result.images[0].reliable


def test_compression_uses_one_matrix_for_all_frames_of_a_slice():
    series = scan(coils=12, frames=2)
    images = run(series.header, series, parameters={"compress.coils": 6, "image.output": "kspace"}).images
    original = series.kspace[0].reshape(12, 2, -1)
    matrix = images[0].data.reshape(6, -1) @ np.linalg.pinv(original[:, 0])
    assert difference(images[1].data, matrix @ original[:, 1]) < 1e-3
    assert errors(series, parameters={"compress.coils": 6}).max() < 1e-3


def test_a_failing_gpu_hands_over_to_the_cpu_and_says_so(monkeypatch):
    real = executor.solve

    def out_of_memory(job, device, *more):
        if device == "cuda":
            raise DeviceError("one plane does not fit")
        return real(job, device, *more)

    monkeypatch.setattr(executor, "solve", out_of_memory)
    monkeypatch.setattr(executor.run_job, "__defaults__", ("cuda", None, None))
    sparse = scan(acceleration=2)
    result = run(sparse.header, sparse)
    assert "solved on the CPU, because the GPU failed: one plane does not fit" in result.warnings
    assert result.images[0].meta["AlohaDevice"] == "cpu"


def echoes(images, mask, **more):
    kspace = add_noise(to_kspace(coil_maps(8, images.shape[1:])[:, None] * images).astype(np.complex64), 0.002)
    return Simulation(kspace[None, :, :, None], mask, frame_counter="contrast", **more)


@pytest.mark.parametrize("mask", [regular_lines(64, 4, 16)[:, 0], kt_lines(2, 64, 4, 8).reshape(2, 1, 64)])
def test_a_phase_difference_between_echoes_survives_fourfold_undersampling(mask):
    anatomy = head((64, 64))
    shift = np.linspace(-1, 1, 64)[:, None] + 0.5 * (anatomy == 1)
    pair = echoes(np.stack([anatomy, 0.7 * anatomy * np.exp(1j * shift)]), mask)
    first, second = (
        image.data.squeeze() for image in run(pair.header, pair, parameters={"image.output": "phase"}).images
    )
    error = np.angle(np.exp(1j * (second - first - shift)))[anatomy > 0.3]
    assert np.sqrt(np.mean(error**2)) < 0.1
    assert abs(error.mean()) < 0.01


def test_adaptive_combination_keeps_the_magnitude_and_coils_stay_as_they_are():
    clean = scan()
    combined, coils = run(clean.header, clean, parameters={"image.output": "complex,coils"}).images
    assert nmse(abs(combined.data), truth(clean)) < 1e-3
    assert difference(coils.data, to_image(clean.kspace)) < 1e-5
    assert (combined.series, coils.series) == (0, 1)


@pytest.mark.parametrize(("acceleration", "tolerance"), [(1, 0.005), (4, 0.06)])
def test_a_map_finds_known_decay_times(acceleration, tolerance):
    anatomy, times = head((128, 64)), np.arange(10.0, 90, 10)
    decay = 30 + 100 * anatomy
    mask = kt_lines(8, 128, acceleration, 8).reshape(8, 1, 128)
    series = echoes(anatomy * np.exp(-times[:, None, None] / decay), mask, echo_times=tuple(times))
    *images, fitted = run(series.header, series, "t2-map").images
    assert (len(images), fitted.series, fitted.meta["DataRole"]) == (8, 1, "Quantitative")
    for tissue in np.float32([0.45, 0.62, 1.0]):
        found = np.median(fitted.data.squeeze()[anatomy == tissue])
        assert found == pytest.approx(30 + 100 * tissue, rel=tolerance)


def test_echoes_that_are_numbered_from_one_get_their_own_times():
    times = np.array([5.0, 10.0, 40.0])
    series = echoes(head((32, 32)) * np.exp(-times[:, None, None] / 50), np.ones(1, bool), echo_times=tuple(times))
    lines = [edit(line, contrast=line.counter("contrast") + 1) for line in series]
    *images, fitted = run(header_with(series.header, limit("contrast", minimum=1, maximum=3)), lines, "t2-map").images
    assert [image.number("EchoTime", 0) for image in images] == times.tolist()
    assert np.median(fitted.data[fitted.data > 0]) == pytest.approx(50, rel=0.02)


def repetitions(images):
    kspace = add_noise(to_kspace(coil_maps(6, (48, 40))[:, None] * images).astype(np.complex64), 0.01)
    return Simulation(kspace[None, :, :, None], regular_lines(48, 2, 12)[:, 0])


def starts(images):
    return [re.search(r"start=(\w+)", image.meta["AlohaSettings"])[1] for image in images]


def test_repetitions_reuse_filters_but_nothing_leaks_between_them():
    patch = np.zeros((48, 40), bool)
    patch[30:36, 10:16] = True
    series = repetitions(np.stack([head((48, 40)) * (1 + 0.03 * patch * (at % 2)) for at in range(10)]))
    images = run(series.header, series).images
    assert starts(images) == ["predicted"] + ["reused"] * 9

    def activation(frames):
        means = np.array([frame.squeeze()[patch].mean() for frame in frames])
        return means[1::2].mean() - means[::2].mean()

    full = activation(truth(series, frame=at) for at in range(10))
    assert activation(image.data for image in images) == pytest.approx(full, rel=0.1)
    assert set(starts(run(series.header, series, parameters={"aloha.effort": "thorough"}).images)) == {"predicted"}


def test_a_repetition_takes_its_virtual_coils_from_the_calibration(monkeypatch):
    calls, real = [], planning.useful_coils
    monkeypatch.setattr(planning, "useful_coils", lambda found: calls.append(found) or real(found))
    series = repetitions(np.stack([np.roll(head((48, 40)), 4 * (at == 3), 1) for at in range(4)]))
    images = run(series.header, series).images
    assert len(calls) == 2 and starts(images) == ["predicted", "reused", "reused", "predicted"]
    assert all("virtual_coils=6" in image.meta["AlohaSettings"] for image in images)


def test_filters_are_learned_again_after_a_move_whatever_the_workers():
    series = repetitions(np.stack([np.roll(head((48, 40)), 4 * (at >= 3), 1) for at in range(12)]))
    images = run(series.header, series).images
    assert starts(images) == ["predicted"] + ["reused"] * 2 + ["predicted"] * 4 + ["reused"] * 5
    with ThreadWorkers(3) as workers:
        assert_same_images(run(series.header, series, workers=workers).images, images)
