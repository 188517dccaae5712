import subprocess
import sys
import tracemalloc

import ismrmrd
import numpy as np
import pytest

from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.mrd import Flag, ScanFile
from aloha_mri.readers import read_noise
from support.scans import assert_same_images, difference, edit, noise_lines, run, scan, truth
from support.siemens import PATIENT, blocks, physiology, protocol, write_vb, write_vd

TWINS = ("mrutils_trufi", "twixtools_epi", "twixtools_singlechannel", "twixtools_gre")


def written(path, simulation, vb=False, lines=None, **more):
    measurement = protocol(simulation, **more), blocks(simulation, lines, vb)
    return write_vb(path, *measurement) if vb else write_vd(path, measurement)


def reconstructed(path, *arguments):
    with ScanFile(path, *arguments) as file:
        return run(file.header, file, "fft")


@pytest.mark.parametrize("vb", [True, False])
def test_slices_and_echoes_come_with_their_geometry_and_times(tmp_path, vb):
    clean = scan(slices=2, frames=2, frame_counter="contrast")
    path = written(tmp_path / "no suffix", clean, vb, derived={"lGlobalTablePosTra": -300})
    result = reconstructed(path)
    assert len(result.images) == 4
    assert not result.warnings
    for image in result.images:
        index, echo = image.counters["slice"], image.counters["contrast"]
        assert difference(image.data, truth(clean, index, echo)) < 1e-5
        assert image.number("EchoTime", 0) == 4.5 * (echo + 1)
        assert image.head["field_of_view"].tolist() == [80, 96, 2]
        assert image.head["position"].tolist() == [0, 0, 5 * (index - 1)]
        # The quaternion turns x to y, y to z and z to x; Siemens counts phase, read, slice.
        directions = [image.head[f"{name}_dir"].tolist() for name in ("phase", "read", "slice")]
        assert directions == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    with ScanFile(path) as file:
        theirs = ismrmrd.xsd.CreateFromDocument(file.header.xml)
    assert [coil.coilName for coil in theirs.acquisitionSystemInformation.coilLabel] == [f"Head:1:{c}" for c in "ABCD"]
    assert theirs.measurementInformation.relativeTablePosition.z == -300
    assert theirs.sequenceParameters.TE == [4.5, 9]
    assert PATIENT not in file.header.xml


def test_an_oversampled_volume_is_cropped_along_every_axis(tmp_path):
    clean = scan(partitions=10)
    derived = {"flReadoutOSFactor": 2, "phaseOversampling": 0.5, "ImageColumns": 20, "ImageLines": 32}
    settings = {"sKSpace.dSliceOversamplingForDialog": 0.25, "sKSpace.lImagesPerSlab": 8}
    result = reconstructed(written(tmp_path / "a.dat", clean, derived=derived, settings=settings))
    assert difference(result.pixels, truth(clean)[1:9, 8:40, 10:30]) < 1e-5


def test_the_readouts_know_the_centre_of_a_partial_fourier_scan(tmp_path):
    clean = scan()
    mdb = blocks(clean, [edit(line, kspace_encode_step_1=y) for y, line in enumerate(list(clean)[12:])])
    for block in mdb:
        block.mdh.CenterLin = 12
    with ScanFile(write_vd(tmp_path / "a.dat", (protocol(clean, derived={"iNoOfFourierLines": 36}), mdb))) as file:
        assert file.header.encodings[0].limits["kspace_encode_step_1"] == (0, 35, 12)


def test_lines_that_are_not_of_the_image_stay_out_of_it(tmp_path):
    clean = scan()
    mdb, kinds = blocks(clean), ("PHASCOR", "RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "RETRO_DUMMYSCAN")
    extra = blocks(clean, [edit(line, 100 * line.data, slice=3) for line in list(clean)[20:25]])
    for block, kind in zip(extra, kinds, strict=True):
        block.add_flag(kind)
    mdb[24].add_flag("RAWDATACORRECTION")
    path = write_vd(tmp_path / "a.dat", (protocol(clean), [physiology(), *extra, *mdb[:9], physiology(), *mdb[9:]]))
    assert difference(reconstructed(path).pixels, truth(clean)) < 1e-5
    with ScanFile(path) as file:
        assert (len(file), file.header.encodings[0].limits["slice"].maximum) == (48 + 5, 0)
        assert file.notices[0].finding.rule == "raw-data-correction"


@pytest.mark.parametrize(("name", "noise_uid"), [("AdjCoilSens", 6), ("AdjCoilSens", 0), ("other", 0)])
def test_the_last_measurement_is_whitened_by_the_first_in_its_own_coil_order(tmp_path, name, noise_uid):
    clean = scan()
    dwell = 5 if name == "AdjCoilSens" else 60  # else 130 Hz for each of 128 samples
    noise = noise_lines(next(iter(clean)), np.diag([1, 2, 3, 4]), sample_time_us=dwell)
    adjustment = [*(edit(line, line.data[::-1]) for line in noise), *list(clean)[:8]]
    path = write_vd(
        tmp_path / "a.dat",
        (protocol(clean, "DCBA", uid=6, name=name), blocks(clean, adjustment)),
        (protocol(clean, noise_uid=noise_uid), blocks(clean)),
    )
    result = reconstructed(path)
    assert_same_images(result.images, run(clean.header, [*noise, *clean], "fft").images)
    assert result.images[0].meta["AlohaWhitened"] == "true"
    assert not result.warnings
    assert [line.has(Flag.NOISE) for line in read_noise(path)] == [True] * 16
    with ScanFile(path, "1") as file:
        assert file.header.text("measurementInformation/protocolName") == name
    with pytest.raises(InputError, match="holds the scans 1, 2; choose one with --group"):
        ScanFile(path, "3")


def test_an_earlier_image_scan_is_named_and_can_be_chosen(tmp_path):
    first, second = scan(coils=2), scan()
    path = write_vd(tmp_path / "a.dat", *((protocol(each), blocks(each)) for each in (first, second)))
    with ScanFile(path) as file:
        assert [notice.text for notice in file.notices] == ["reading the scan 2; --group chooses 1"]
    assert difference(reconstructed(path, "1").pixels, truth(first)) < 1e-5


@pytest.mark.parametrize(
    "settings",
    [
        {"sSliceAcceleration.lMultiBandFactor": 2, "ucSequenceType": 4},
        {"tSequenceFileName": '"%CustomerSeq%\\cmrr_mbep2d_bold"', "sWipMemBlock.alFree[13]": 4},
    ],
)
def test_multiband_is_refused_by_name(tmp_path, settings):
    with pytest.raises(UnsupportedError, match="multiband"):
        ScanFile(written(tmp_path / "a.dat", scan(), settings=settings))


@pytest.mark.parametrize("vb", [True, False])
def test_a_cut_or_spoilt_file_is_refused_without_the_patients_name(tmp_path, vb, capsys):
    whole = written(tmp_path / "a.dat", scan(shape=(8, 8), coils=2), vb).read_bytes()
    text = whole.index(b"Meas\0")
    last_line = whole.index(list(scan(shape=(8, 8), coils=2))[-1].data[-1].tobytes())
    spoilt = [whole[:size] for size in (*range(1, last_line, 97), last_line + 63)]
    spoilt += [whole[: last_line - 600].ljust(len(whole), b"\0"), whole[:text] + bytes(300) + whole[text + 300 :]]
    for content in spoilt:
        (tmp_path / "bad.dat").write_bytes(content)
        with pytest.raises(InputError, match=r"^\S+bad.dat .*; .*$|^the protocol in") as error:
            ScanFile(tmp_path / "bad.dat")
        assert PATIENT not in str(error.value)
    assert PATIENT not in "".join(capsys.readouterr())


def test_memory_does_not_grow_with_the_file(tmp_path):
    clean = scan(shape=(48, 256), coils=8)
    path = write_vd(tmp_path / "a.dat", (protocol(clean), blocks(clean) * 25))
    tracemalloc.start()
    with ScanFile(path) as file:
        count = sum(1 for _ in file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 1200
    assert peak < path.stat().st_size / 10


def test_without_the_extra_one_line_says_how_to_install_it(tmp_path):
    program = "import sys; sys.modules['twixtools'] = None; from aloha_mri.cli.main import main; main()"
    arguments = "replay", written(tmp_path / "a.dat", scan()), "-o", tmp_path / "b.h5"
    (line,) = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True).stderr.splitlines()
    assert b"pip install 'aloha-mri[siemens]'" in line


@pytest.mark.parametrize("name", TWINS)
def test_a_real_file_equals_what_the_converter_made_of_it(real_data, name):
    with ScanFile(real_data / f"twix/{name}.dat") as ours, ScanFile(real_data / f"scans/{name}.h5") as theirs:
        if next(ours.readouts()).head["measurement_uid"] != next(theirs.readouts()).head["measurement_uid"]:
            pytest.skip("these two files hold different measurements")
        for mine, other in zip(ours, theirs, strict=True):
            assert mine.head == other.head
            np.testing.assert_array_equal(mine.data, other.data)
        for path in (".//measurementID", ".//frameOfReferenceUID", ".//trajectoryDescription/*/name"):
            assert ours.header.texts(path) == theirs.header.texts(path)
        for path in (".//TR", ".//TE", ".//relativeTablePosition/*", ".//trajectoryDescription/*/value"):
            assert ours.header.numbers(path) == theirs.header.numbers(path)
        for encoding in (ours.header.encodings[0], theirs.header.encodings[0]):
            del encoding.limits["segment"]  # the converter's is not that of the readouts
        assert ours.header.encodings == theirs.header.encodings
        assert_same_images(run(ours.header, ours, "fft").images, run(theirs.header, theirs, "fft").images)


@pytest.mark.parametrize(("name", "count"), [("twixtools_gre", 2), ("pulseq_xa61", 1)])
def test_a_real_file_gives_the_transform_of_what_twixtools_reads(real_data, name, count):
    from twixtools import read_twix

    path = real_data / f"twix/{name}.dat"
    mdb = read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[-1]["mdb"]
    kspace = np.stack([block.data for block in mdb[:128]], axis=1)
    expected = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2)), axis=0)
    images, margin = reconstructed(path).images, (expected.shape[1] - 128) // 2
    assert len(images) == count
    assert difference(images[0].data, expected[:, margin : margin + 128]) < 1e-4
