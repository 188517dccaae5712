"""Scans from real scanners, and from ISMRMRD's own generator."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from scipy import ndimage

from aloha_mri.fourier import nmse
from aloha_mri.mrd import ScanFile
from aloha_mri.output import geometry
from support.scans import difference, picture, run

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
needs_generator = pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs ismrmrd-tools")


def reconstructed(path, **more):
    with ScanFile(path) as file:
        return run(file.header, file, **more)


@pytest.mark.parametrize(
    ("name", "count", "shape"),
    [("twixtools_gre", 2, (160, 160)), ("twixtools_singlechannel", 1, (512, 512)), ("mrutils_trufi", 1, (64, 128))],
)
def test_round_phantoms_come_out_round_with_dark_corners(real_data, name, count, shape):
    result = reconstructed(real_data / "scans" / f"{name}.h5")
    assert [image.data.shape[2:] for image in result.images] == [shape] * count
    assert not result.warnings
    pixels = result.images[0].data.squeeze()
    inside = pixels > 0.3 * np.percentile(pixels, 99)
    rows, columns = np.nonzero(ndimage.binary_opening(inside, iterations=2))
    top, radius = rows.min(), np.ptp(columns) / 2  # one of the phantoms has a flat bottom
    equator = rows[(columns <= columns.min() + 1) | (columns >= columns.max() - 1)].mean()
    assert (equator - top) / radius == pytest.approx(1, abs=0.08)
    assert np.ptp(geometry.spacing(result.images[0])[:2]) < 1e-3
    assert pixels[:2].mean() < 0.2 * pixels[inside].mean()  # where fold-over would land


def test_pulseq_scans_with_wrong_headers(real_data):
    wrong_size = reconstructed(real_data / "scans/pulseq_160052.h5")
    assert wrong_size.pixels.shape == (128, 128)
    assert "matrix-from-data" in wrong_size.rules
    assert wrong_size.warnings.index("64 x 64") < wrong_size.warnings.index("128 x 128")
    path = real_data / "scans/pulseq_gre_3echo.h5"
    assert not reconstructed(path).images[0].reliable
    echoes = reconstructed(path, parameters={"accumulator.echoes": 3}).images
    assert [(image.data.shape[2:], image.reliable) for image in echoes] == [((256, 256), True)] * 3


def test_a_dynamic_scan_with_no_options(real_data):
    images = reconstructed(real_data / "scans/dce-4ch-kt-r8.h5").images
    frames = np.load(real_data / "cases/dce-4ch-kt-r8.npz")["kspace"].swapaxes(0, 1)
    assert nmse(np.squeeze([image.data for image in images]), np.stack([picture(frame) for frame in frames])) < 0.03


def generate(path, *flags):
    subprocess.run([GENERATOR, "-m64", "-c8", "-C", "-O2", "-o", path, *flags], check=True, capture_output=True)
    return path


@needs_generator
def test_a_full_generated_scan_matches_ismrmrds_own_reconstruction(tmp_path):
    path = generate(tmp_path / "full.h5")
    ours = reconstructed(path, parameters={"noise.whiten": False}).pixels
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        theirs = file["dataset/cpp/data"][0].squeeze()
    assert difference(ours / ours.sum(), theirs / theirs.sum()) < 1e-4


@needs_generator
@pytest.mark.parametrize("acceleration", [2, 4])
def test_accelerated_generated_scans_unfold(tmp_path, acceleration):
    unwhitened = {"parameters": {"noise.whiten": False}}
    full = reconstructed(generate(tmp_path / "full.h5", "-n0.01"), **unwhitened).pixels
    result = reconstructed(generate(tmp_path / "fast.h5", "-n0.01", f"-a{acceleration}", "-w16"), **unwhitened)
    assert len(result.images) == acceleration
    assert max(nmse(image.data, full) for image in result.images) < 0.01
