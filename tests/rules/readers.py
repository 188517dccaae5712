"""A small file for each guess that a reader makes."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest

from aloha_mri.mrd import Image
from aloha_mri.mrd.layout import IMAGE_HEAD, new_head
from aloha_mri.readers import ScanFile, open_array, read_noise
from aloha_mri.wire import mrd
from support.scans import edit, header_with, noise_lines, scan, space

CLEAN = scan((16, 16), 2)
LINES, PLANE = list(CLEAN), CLEAN.kspace[0, :, 0, 0]
NOISE = noise_lines(LINES[0], np.eye(2), 2)
RADII = np.arange(-8, 8)[:, None, None] * np.stack([np.cos(np.arange(16)), np.sin(np.arange(16))], axis=-1)
CASES = {}


def case(*rules):
    """The function gets an empty folder."""

    def register(function):
        def in_a_folder():
            with tempfile.TemporaryDirectory() as folder:
                return function(Path(folder)) or []

        CASES.update(dict.fromkeys(rules, in_a_folder))

    return register


def opened(path, **more):
    with ScanFile(path, **more) as file:
        return [notice.finding for notice in file.notices]


def npy(folder, array, name="a.npy"):
    np.save(folder / name, array)
    return folder / name


def stream(folder, *scans, close=mrd.CLOSE):
    """Each scan is the changes to the header, and its messages."""
    with (folder / "a.mrd").open("wb") as file:
        for changes, messages in scans:
            file.write(mrd.encode_text(header_with(CLEAN.header, changes).xml, mrd.Id.HEADER))
            file.writelines([*(part for message in messages for part in mrd.encode(message)), close])
    return folder / "a.mrd"


def coil(name):
    return {"acquisitionSystemInformation/coilLabel/coilName": name}


@case("array-axes", "array-no-geometry")
def _(folder):
    return opened(npy(folder, PLANE))


@case("array-no-echo")
def _(folder):
    return opened(npy(folder, np.ones((16, 16), "c8")))


@case("array-off-centre")
def _(folder):
    return opened(npy(folder, np.roll(PLANE[0], 4, axis=0)))


@case("array-blank-images")
def _(folder):
    return opened(npy(folder, [PLANE[0], 0 * PLANE[0]]), axes="slice,y,x")


@case("array-empty-edge")
def _(folder):
    return opened(npy(folder, PLANE[0] * (np.arange(16) > 3)))


@case("array-holes")
def _(folder):
    return opened(npy(folder, PLANE[0] * (1 - np.eye(16, k=3))))


@case("array-unused-mask")
def _(folder):
    np.savez(folder / "a.npz", kspace=PLANE, mask=np.ones(16))
    return opened(folder / "a.npz")


@case("array-readout-axes", "trajectory-file-axes")
def _(folder):
    return opened(npy(folder, PLANE), trajectory=npy(folder, RADII, "k.npy"))


@case("trajectory-file-order")
def _(folder):
    return opened(stream(folder, ({}, LINES[::-1])), trajectory=npy(folder, RADII, "k.npy"))


@case("bart-plane")
def _(folder):
    PLANE[0].tofile(folder / "a.cfl")
    (folder / "a.hdr").write_text("# Dimensions\n1 16 16\n")
    with ExitStack() as stack:
        open_array(folder / "a.cfl", stack)


@case("fastmri-no-positions", "fastmri-rounded-fov")
def _(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = (
            PLANE[None],
            header_with(CLEAN.header, space("encoded", fov_x=16.1)).xml,
        )
    return opened(folder / "a.h5")


@case("stream-not-closed")
def _(folder):
    return opened(stream(folder, ({}, LINES), close=b""))


@case("stream-holds-images")
def _(folder):
    return opened(stream(folder, ({}, [*LINES, Image(new_head(IMAGE_HEAD), np.ones((1, 1, 2, 2), "f4"))])))


@case("raw-data-correction")
def _(folder):
    pytest.importorskip("twixtools")
    from support import siemens

    blocks = siemens.blocks(CLEAN, vb=True)
    blocks[0].add_flag("RAWDATACORRECTION")
    return opened(siemens.write_vb(folder / "a.dat", siemens.protocol(CLEAN), blocks))


@case("chosen-scan")
def _(folder):
    pytest.importorskip("twixtools")
    from support import siemens

    return opened(siemens.write_vd(folder / "a.dat", *[(siemens.protocol(CLEAN), siemens.blocks(CLEAN))] * 2))


@case("borrowed-noise", "body-coil-noise")
def _(folder):
    return opened(stream(folder, ({}, [*NOISE, edit(NOISE[0], NOISE[0].data[:1])]), ({}, LINES)))


@case("substitute-noise")
def _(folder):
    dependency = "measurementInformation/measurementDependency"
    named = {f"{dependency}/dependencyType": "Noise", f"{dependency}/measurementID": "9"}
    return opened(stream(folder, ({}, NOISE), (named, LINES)))


@case("several-noise-scans")
def _(folder):
    return opened(stream(folder, ({}, NOISE), ({}, NOISE), ({}, LINES)))


@case("noise-of-other-coils")
def _(folder):
    return opened(stream(folder, (coil("head"), [edit(NOISE[0], NOISE[0].data[:1])]), (coil("knee"), LINES)))


@case("noise-coils-last")
def _(folder):
    read_noise(npy(folder, NOISE[0].data.T))
