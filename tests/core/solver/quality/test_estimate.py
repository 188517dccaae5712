"""The estimated error against the true one."""

import json

import array_api_strict
import numpy as np
import pydicom
import pytest

from aloha_mri import AlohaWarning, complete
from aloha_mri.cli.options import save
from aloha_mri.fourier import to_kspace
from aloha_mri.simulate.masks import kt_lines, random_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import add_noise, phantom_kspace
from aloha_mri.solver import Options, Plan, plan, solve
from aloha_mri.solver.rim import quiet_covariance, without_signal
from support.scans import run, scan

SHAPE = 64, 56


def true_error(filled, full, axis=None):
    return np.sum(np.abs(filled - full) ** 2, axis) / np.sum(np.abs(full) ** 2, axis)


def are_near(estimate, truth):
    return np.all(np.abs(np.log(estimate / truth)) < np.log(2.5))


@pytest.mark.parametrize(
    ("mask", "noise"),
    [
        (regular_lines(64, 2, 16), 0.03),
        (regular_lines(64, 3, 16), 0.005),
        (random_lines(64, 2), 0.01),
        (random_lines(56, 2).T, 0.02),
        (random_points(SHAPE, 4), 0.02),
    ],
)
def test_a_slice(mask, noise):
    full = phantom_kspace(SHAPE, 6, noise=noise)
    filled, estimate = complete(full * mask, mask, return_error=True)
    assert isinstance(estimate, float) and are_near(estimate, true_error(filled, full))


def test_each_frame_of_a_series_has_its_own():
    full = np.stack([phantom_kspace((48, 40), 2, z=0.08 * at, noise=0.02, seed=at) for at in range(5)], axis=1)
    mask = kt_lines(5, 48, 3)
    mask[4] = True
    filled, estimates = complete(full * mask, mask, return_error=True, effort="fast")
    assert are_near(estimates[:4], true_error(filled, full, (0, 2, 3))[:4]) and estimates[4] == 0


def test_a_volume_has_one():
    cuts = [phantom_kspace((40, 32), 4, z=z, noise=0.02, seed=at) for at, z in enumerate(np.linspace(0, 0.3, 16))]
    full, mask = to_kspace(np.stack(cuts, axis=-1), (-1,)), regular_lines(32, 2, 12)[None]
    filled, estimate = complete(full * mask, mask, volume=True, return_error=True)
    assert are_near(estimate, true_error(filled, full))


def test_neither_scale_nor_array_library_changes_it():
    full, mask = phantom_kspace((48, 40), 4, noise=0.02), regular_lines(48, 2, 16)
    work = plan(full * mask, mask, Options())
    completion = work.assemble(map(solve, work.jobs()))
    (expected,) = work.judged(completion).errors
    for scale in (1e-20, 1e20):
        assert complete(full * mask * scale, mask, return_error=True)[1] == pytest.approx(expected.total, 1e-3)
    strict = complete(array_api_strict.asarray(full * mask), mask, return_error=True)[1]
    assert strict == pytest.approx(expected.total, 1e-2)


def test_sparse_regular_sampling_is_doubted_but_noise_is_not():
    full, mask = phantom_kspace(SHAPE, 8), regular_lines(64, 6, 10)
    with pytest.warns(AlohaWarning, match="estimated error"):
        complete(full * mask, mask, return_error=True)
    noisy = scan(SHAPE, mask=regular_lines(64, 2, 16)[:, 0])
    noisy = type(noisy)(add_noise(noisy.kspace, 0.15), noisy.mask)
    (image,) = run(noisy.header, noisy).images
    assert image.reliable and image.error_estimate > 0.05
    assert f"Estimated error {image.meta['AlohaErrorEstimate']}." in image.meta["ImageComments"]


def test_the_chain_marks_an_image_by_it():
    sparse = scan(SHAPE, 8, mask=regular_lines(64, 6, 10)[:, 0])
    result = run(sparse.header, sparse)
    assert not result.images[0].reliable and "high-error" in result.rules


def test_files_and_the_summary_show_it(tmp_path, capsys):
    simulation = scan(slices=2, mask=regular_lines(48, 2, 16)[:, 0])
    images = run(simulation.header, simulation).images
    estimates = [float(image.meta["AlohaErrorEstimate"]) for image in images]
    save(tmp_path / "a.nii", images, simulation.header)
    assert f"Estimated error up to {max(estimates):.3g}." in capsys.readouterr().err
    facts = json.loads((tmp_path / "a.json").read_text())
    assert facts["error_estimate"] == max(estimates) and sorted(facts["error_estimates"]) == sorted(estimates)
    save(tmp_path / "a.dcm", images[:1], simulation.header)
    assert f"Estimated error {estimates[0]:.3g}." in pydicom.dcmread(tmp_path / "a.dcm").ImageComments


def test_its_failure_costs_no_image(monkeypatch, caplog):
    monkeypatch.setattr(Plan, "judged", lambda *_: 1 / 0)
    simulation = scan(mask=regular_lines(48, 2, 16)[:, 0])
    result = run(simulation.header, simulation)
    assert result.images[0].error_estimate is None and "no-error-estimate" in result.rules
    assert "ZeroDivisionError at completing.py" in caplog.text and "division by zero" not in caplog.text


def test_noise_is_found_under_a_bright_object():
    kspace = phantom_kspace((96, 96), 4, noise=0.01)[:, None]
    covariance = without_signal(quiet_covariance(kspace, np.ones(kspace.shape[1:], bool)))
    assert np.sqrt(np.diag(covariance).real) == pytest.approx(0.01, rel=0.2)
