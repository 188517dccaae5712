import io
import os
import re
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolDeserializer
from PIL import Image as Picture

from aloha_mri.mrd import ScanFile
from aloha_mri.simulate.sources import from_file
from support.mrd_client import CLOSE, counted, serialised
from support.processes import COMMAND, cli, failure
from support.scans import (
    assert_same_images,
    difference,
    header_with,
    noise_lines,
    phantom,
    picture,
    read_images,
    run,
    saved,
    scan,
)


def test_the_demo(tmp_path):
    report = cli("demo", "-o", tmp_path, fresh=True).stdout.decode()
    zero_filled, aloha = map(float, re.findall(r"NMSE (\S+)", report))
    assert aloha < zero_filled / 20
    assert Picture.open(tmp_path / "demo.png").width > 3 * Picture.open(tmp_path / "demo.png").height
    assert read_images(tmp_path / "images.h5")[0].data.dtype == np.float32


@pytest.mark.parametrize("arguments", [("-m", "aloha_mri.cli", "--help"), ("-c", "import aloha_mri.client")])
def test_help_and_the_client_load_no_solver(arguments):
    imported = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True
    )
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in imported.stderr.splitlines()}
    assert "aloha_mri" in packages
    assert not packages & {"scipy", "cupy", "numba"}


def test_info_loads_none_of_the_slow_libraries(tmp_path):
    path = saved(tmp_path / "scan.h5", scan(acceleration=2, oversampling=2))
    loaded = cli("info", path, PYTHONPROFILEIMPORTTIME="1").stderr
    assert "aloha_mri.sorting" in loaded
    assert not re.findall(r"\| +(numba|ismrmrd|scipy\.(?:fft|linalg|ndimage|special))$", loaded, re.MULTILINE)


def test_recon_says_that_it_compiles_and_gives_the_same_with_workers(tmp_path):
    path, out = saved(tmp_path / "scan.h5", sparse := scan(acceleration=2)), tmp_path / "images.h5"
    for flags in ([], ["--workers=1"]):
        command, empty = [*COMMAND, "recon", path, "-o", out, *flags], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        with subprocess.Popen(command, env=os.environ | empty, stderr=subprocess.PIPE, text=True) as first:
            assert any(line.startswith("note: compiling the solver") for line in first.stderr)
            first.kill()
        cli("recon", path, "-o", out, *flags)
        assert difference(read_images(out)[0].data, run(sparse.header, sparse).pixels) < 1e-5


def test_a_bad_file_is_one_line(tmp_path):
    whole = saved(tmp_path / "good.h5", scan()).read_bytes()
    h5py.File(tmp_path / "other.h5", "w").close()
    cases = {
        "empty": b"",
        "truncated": whole[: len(whole) // 2],
        "not an HDF5": b"hello",
        "version 2": b"yardl...",
        "no group": (tmp_path / "other.h5").read_bytes(),
    }
    for command, (cause, content) in zip(("replay", "recon") * 3, cases.items(), strict=False):
        (tmp_path / "bad.h5").write_bytes(content)
        assert cause in failure(command, tmp_path / "bad.h5", "-o", tmp_path / "out.h5")
    assert "No such file" in failure("info", tmp_path / "missing.h5")
    assert "is the input" in failure("recon", tmp_path / "good.h5", "-o", tmp_path / "good.h5")
    assert not (tmp_path / "out.h5").exists()
    assert len(cli("replay", status=2).stderr.splitlines()) == 1


def test_with_no_server_replay_says_so(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        line = failure("replay", saved(tmp_path / "a.h5", scan()), "-o", tmp_path / "b.h5", ALOHA_MRI_SERVER=address)
    assert f"no server answers at {address}" in line


def test_recon_as_a_stage_of_a_pipeline():
    clean = scan(slices=2)
    stream = counted(3, clean.header.xml) + serialised(clean) + CLOSE
    header, *images = ProtocolDeserializer(io.BytesIO(cli("recon", "-", "-o", "-", stdin=stream).stdout)).deserialize()
    assert header.encoding[0].reconSpace.matrixSize.x == 40
    assert_same_images(images, run(clean.header, clean).images)
    cut = cli("recon", "-", "-o", "-", stdin=stream[:-900], status=1)
    assert "ends before its close" in cut.stderr
    assert cut.stdout.count(b"<ismrmrdMeta>") == 1
    assert "version 2" in failure("recon", "-", "-o", "-", stdin=b"yardl\1\0\0\0")


def test_info_draws_the_sampling_and_leaves_out_the_patient(tmp_path):
    sparse = scan(coils=1, mask=np.arange(48) % 2 == 0)
    header = header_with(sparse.header, {"subjectInformation/patientName": "SECRET"})
    text = cli("info", saved(tmp_path / "a.h5", sparse, header)).stdout.decode()
    assert f"|{'# ' * 24}|" in text
    assert "1 image of 40 x 48 x 1: R = 2.0, completed by irls; marked UNRELIABLE" in text
    assert "SECRET" not in text


def test_simulate_reads_numpy_bart_and_fastmri_alike(tmp_path):
    kspace = phantom(slices=2)[:, :, 0, 0]
    np.save(tmp_path / "a.npy", kspace)
    (tmp_path / "a.hdr").write_text("# Dimensions\n40 48 1 4 1 1 1 1 1 1 1 1 1 2 1 1\n")
    kspace.tofile(tmp_path / "a.cfl")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"] = kspace.swapaxes(2, 3)
    for name, axes in (("a.npy", "slice,coil,ky,kx"), ("a.cfl", None), ("a.h5", None)):
        np.testing.assert_array_equal(from_file(tmp_path / name, axes)[0], phantom(slices=2))
    cli("simulate", tmp_path / "a.cfl", "-R2", "--sampling=regular", "--centre=0", "-o", tmp_path / "scan.h5")
    with ScanFile(tmp_path / "scan.h5") as file:
        images = run(file.header, file, "fft").images
    assert difference(images[1].data, picture(kspace[1] * (np.arange(48) % 2 == 0)[:, None])) < 1e-5


def test_a_noise_file_goes_in_front_of_the_scan(tmp_path, server):
    clean = scan()
    noise = noise_lines(next(iter(clean)), np.diag([1, 2, 3, 4]))
    files = saved(tmp_path / "a.h5", clean), "--noise", saved(tmp_path / "n.h5", clean, lines=noise)
    cli("replay", *files, "--server", server.zmq, "--realtime", "-o", tmp_path / "out.h5")
    assert_same_images(read_images(tmp_path / "out.h5"), run(clean.header, [*noise, *clean]).images)


def test_doctor_passes_with_no_gpu_and_names_what_is_wrong(tmp_path, server):
    free = {f"ALOHA_MRI_{name}": "127.0.0.1:0" for name in ("ZMQ", "MRD", "HTTP")}
    report = cli("doctor", "--state-dir", tmp_path, **free).stdout.decode()
    assert "FAIL" not in report
    assert "| 256 x 256, 8 coils | cpu |" in report
    broken = free | {"ALOHA_MRI_MRD": server.addresses["mrd"], "CUDA_VISIBLE_DEVICES": ""}
    assert "device, ports" in failure("doctor", "--device=cuda", "--state-dir", tmp_path, **broken)
