"""NumPy, BART and fastMRI."""

import re
import shutil
import subprocess

import h5py
import ismrmrd
import numpy as np
import pytest

from aloha_mri.errors import AlohaError, InputError
from aloha_mri.fourier import to_image
from aloha_mri.mrd import ScanFile
from aloha_mri.readers import read_noise
from aloha_mri.simulate.masks import random_lines, random_points
from support.scans import assert_same_images, difference, header_with, limit, phantom, picture, run, scan, space

PLANE = phantom()[0, :, 0, 0]  # (coil, y, x)
FRAMES = phantom(frames=3)[0, :, :, 0]
SLICES = phantom(slices=3)[:, :, 0, 0]
VOLUME = phantom(partitions=16)[0, :, 0]


def npy(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


def cfl(folder, array, shape=None):
    """`shape` may add axes of length one."""
    (folder / "a.hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape or array.shape))} \n# Command\nfft 3 \n")
    (folder / "a.cfl").write_bytes(array.tobytes("F"))
    return folder / "a.cfl"


def fastmri(folder, kspace, changes=None, **more):
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(kspace=kspace.swapaxes(-1, -2), **more)
        if changes is not None:
            file["ismrmrd_header"] = header_with(scan().header, changes).xml
    return folder / "a.h5"


def reconstructed(path, axes=None, chain="fft"):
    with ScanFile(path, axes=axes) as file:
        assert len(file) == sum(1 for _ in file)
        ismrmrd.xsd.CreateFromDocument(file.header.xml)
        return run(file.header, file, chain)


def assert_pictures(result, expected):
    assert not result.warnings
    assert len(result.images) == len(expected)
    for image, kspace in zip(result.images, expected, strict=True):
        assert image.reliable
        assert image.data.squeeze().shape == kspace.shape[1:]
        assert difference(image.data, picture(kspace)) < 1e-5


@pytest.mark.parametrize(
    ("array", "axes", "expected"),
    [
        (PLANE[0], None, [PLANE[:1]]),
        (PLANE, None, [PLANE]),
        (PLANE[:, :47, :39], None, [PLANE[:, :47, :39]]),
        (np.asfortranarray(PLANE.astype(">c16")), None, [PLANE]),
        (FRAMES, None, FRAMES.swapaxes(0, 1)),
        (SLICES[:, :, None], "Slices, Coil, ky, kx", SLICES),
        (VOLUME.T, "x,y,z,coil", [VOLUME]),
    ],
)
def test_a_numpy_array_gives_its_transform(tmp_path, array, axes, expected):
    assert_pictures(reconstructed(npy(tmp_path, array).rename(tmp_path / "a.dat"), axes), expected)


def test_what_is_guessed_about_an_array_is_said(tmp_path):
    with ScanFile(npy(tmp_path, PLANE)) as guessed, ScanFile(tmp_path / "a.npy", axes="coil,y,x") as told:
        assert guessed.notices[0].finding.rule == "array-axes" and "(4, 48, 40) as coil,y,x" in guessed.notices[0].text
        assert guessed.notices[1:] == told.notices
        assert [(notice.level, notice.finding.rule) for notice in told.notices] == [("warning", "array-no-geometry")]
    with ScanFile(npy(tmp_path, np.exp(1j * np.abs(to_image(PLANE))))) as file:
        assert file.notices[-1].finding.rule == "array-no-echo"


def test_zero_lines_are_missing_as_in_a_scan_that_skips_them(tmp_path):
    mask = random_lines(48, 2)
    sparse = scan(mask=mask[:, 0])
    result = reconstructed(npy(tmp_path, PLANE * mask), chain="aloha")
    assert_same_images(result.images, run(sparse.header, sparse).images)
    assert not result.warnings


def test_zeros_at_an_edge_are_partial_fourier_or_an_asymmetric_echo(tmp_path):
    kspace = PLANE.copy()
    kspace[:, :12] = kspace[:, :, :8] = 0
    with ScanFile(npy(tmp_path, kspace)) as file:
        assert file.header.encodings[0].limits["kspace_encode_step_1"] == (12, 47, 24)
        assert {(line.data.shape[1], int(line.head["center_sample"])) for line in file} == {(32, 12)}
    assert_pictures(reconstructed(tmp_path / "a.npy"), [kspace])


@pytest.mark.parametrize("mask", [random_lines(40, 2).T, random_points((48, 40), 3)])
def test_zeros_within_lines_are_missing_too(tmp_path, mask):
    filled, plain = (reconstructed(npy(tmp_path, PLANE * mask), chain=chain) for chain in ("aloha", "fft"))
    assert (filled.images[0].reliable, plain.images[0].reliable) == (True, False)
    assert difference(filled.pixels, picture(PLANE)) < difference(plain.pixels, picture(PLANE)) / 3


@pytest.mark.parametrize(
    ("write", "array", "expected"),
    [
        (npy, np.moveaxis(PLANE, 0, -1), [PLANE]),
        (npy, np.moveaxis(phantom((32, 32), 40)[0, :, 0, 0], 0, -1), [phantom((32, 32), 40)[0, :, 0, 0]]),
        (npy, np.moveaxis(VOLUME, 0, -1), [VOLUME]),
        (npy, np.moveaxis(SLICES, 1, -1), SLICES),
        (npy, FRAMES.transpose(2, 3, 1, 0), FRAMES.swapaxes(0, 1)),
        (npy, PLANE[0, ..., None], [PLANE[:1]]),
        (npy, FRAMES[0, :, None], FRAMES[0, :, None]),
        (npy, VOLUME, [VOLUME]),
        (cfl, SLICES.transpose(3, 2, 0, 1), SLICES),
        (npy, SLICES, SLICES),
        (cfl, PLANE.T, [PLANE]),
        (lambda folder, array: fastmri(folder, array.swapaxes(-1, -2), {}), SLICES, SLICES),
        (cfl, PLANE, [PLANE]),
    ],
)
def test_axes_that_look_wrong_get_a_question_whose_answer_works(tmp_path, write, array, expected):
    with pytest.raises(InputError, match=r"\? If so, pass --axes") as question:
        ScanFile(path := write(tmp_path, array))
    assert_pictures(reconstructed(path, re.search(r"--axes ([\w,]+)", str(question.value))[1]), expected)


@pytest.mark.parametrize(
    ("array", "shape", "counter", "expected"),
    [
        (PLANE.T, (40, 48, 1, 4), "slice", [PLANE]),
        (PLANE.T, (1, 40, 48, 4), "slice", [PLANE]),
        (VOLUME.T, None, "slice", [VOLUME]),
        (VOLUME[:, 6:10].T, None, "slice", [VOLUME[:, 6:10]]),
        (FRAMES.transpose(3, 2, 0, 1), (40, 48, 1, 4, 1, 3), "contrast", FRAMES.swapaxes(0, 1)),
        (FRAMES.transpose(3, 2, 0, 1), (40, 48, 1, 4, *[1] * 6, 3), "repetition", FRAMES.swapaxes(0, 1)),
        (SLICES.T, (40, 48, 1, 4, *[1] * 9, 3, 1, 1), "slice", SLICES),
    ],
)
def test_barts_dimensions_have_their_meaning_under_any_of_its_names(tmp_path, array, shape, counter, expected):
    cfl(tmp_path, array, shape)
    for name in ("a.cfl", "a.hdr", "a"):
        assert_pictures(result := reconstructed(tmp_path / name), expected)
        assert [image.counters[counter] for image in result.images] == list(range(len(expected)))


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_the_image_is_the_one_that_bart_makes(tmp_path):
    for command in ("phantom -k -s4 -x32 k", "fft -iu 3 k coils", "rss 8 coils image"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True)
    theirs = np.fromfile(tmp_path / "image.cfl", np.complex64).real
    assert difference(reconstructed(tmp_path / "k").pixels, theirs) < 1e-5


@pytest.mark.parametrize("kspace", [SLICES, SLICES[:, 0]])
def test_fastmri_is_cropped_as_its_header_says(tmp_path, kspace):
    """As in the real files, the limits are those of the scan, and the two fields of view disagree a little."""
    changes = space("encoded", fov_y=48.6) | space("recon", x=20, y=32, fov_x=20, fov_y=32)
    changes |= limit("slice", maximum=33) | limit("kspace_encode_step_1", maximum=39, center=20)
    kspace = kspace * (np.abs(np.arange(48) - 23.5) < 20)[:, None]
    result = reconstructed(fastmri(tmp_path, kspace, changes))
    assert not result.warnings
    for image, one in zip(result.images, kspace, strict=True):
        assert difference(image.data, picture(one.reshape(-1, 48, 40))[8:40, 10:30]) < 1e-5
        assert image.head["field_of_view"].tolist() == [20, 32, 5]


@pytest.mark.parametrize("changes", [{}, None])
def test_fastmris_mask_says_what_was_measured(tmp_path, changes):
    mask = random_lines(48, 3)[:, 0]
    with ScanFile(fastmri(tmp_path, SLICES, changes, mask=mask.astype("f4"))) as file:
        assert [line.counter("kspace_encode_step_1") for line in file] == np.flatnonzero(mask).tolist() * 3


def test_an_array_of_noise_samples_gives_noise_lines(tmp_path):
    noise = np.random.default_rng(0).standard_normal((4, 3000, 2), np.float32).view(np.complex64)[..., 0]
    for write in (lambda: npy(tmp_path, noise), lambda: npy(tmp_path, noise.T)):
        np.testing.assert_array_equal(np.hstack([line.data for line in read_noise(write())]), noise)
    lines = read_noise(cfl(tmp_path, noise.T, (3000, 1, 1, 4)))
    assert run(scan().header, [*lines, *scan()], "fft").images[0].meta["AlohaWhitened"] == "true"
    with pytest.raises(InputError, match="a signal, not noise"):
        read_noise(npy(tmp_path, PLANE))


def cut(path, size=None):
    path.write_bytes(path.read_bytes()[: size or path.stat().st_size // 2])
    return path


def replaced(path, name, content=None):
    path.with_name(name).unlink() if content is None else path.with_name(name).write_bytes(content)
    return path


BAD_FILES = {
    "bytes of the": lambda folder: cut(npy(folder, PLANE)),
    "NumPy header": lambda folder: cut(npy(folder, PLANE), 30),
    "holds float32": lambda folder: npy(folder, PLANE.real),
    "holds object": lambda folder: npy(folder, np.array({"kspace": 1})),
    "only zeros": lambda folder: npy(folder, 0 * PLANE),
    "NaN": lambda folder: npy(folder, PLANE * np.nan),
    "fftshift": lambda folder: npy(folder, np.fft.ifftshift(PLANE, (1, 2))),
    "name each axis": lambda folder: npy(folder, PLANE.ravel()),
    "cannot be unpacked": lambda folder: replaced(folder / "a.npz", "a.npz", b"PK\3\4 cut"),
    "is empty": lambda folder: replaced(cfl(folder, PLANE), "a.cfl", b""),
    "its .hdr announces": lambda folder: cut(cfl(folder, PLANE)),
    "no a.hdr": lambda folder: replaced(cfl(folder, PLANE), "a.hdr"),
    "no a.cfl": lambda folder: replaced(cfl(folder, PLANE).with_suffix(".hdr"), "a.cfl"),
    "not a BART header": lambda folder: replaced(cfl(folder, PLANE), "a.hdr", b"ENVI\nsamples = 4\n"),
    "truncated": lambda folder: cut(fastmri(folder, SLICES, {})),
    "one value for each line": lambda folder: fastmri(folder, SLICES, {}, mask=np.ones(5)),
    "not an HDF5 file, an MRD stream": lambda folder: replaced(folder / "a.dat", "a.dat", b"time,value\n" * 50),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_array_gets_its_cause_and_a_remedy(tmp_path, cause):
    with pytest.raises(AlohaError, match=f"^[^\n]*{cause}[^\n]*$") as error:
        ScanFile(BAD_FILES[cause](tmp_path))
    assert "; " in str(error.value)
