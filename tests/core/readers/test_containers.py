"""MRD stream files, and files of several scans."""

import h5py
import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolSerializer

from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.mrd import Acquisition, Flag, ScanFile, Waveform
from aloha_mri.readers import read_noise
from aloha_mri.wire import mrd
from support.scans import assert_same_images, edit, header_with, noise_lines, run, saved, scan, to_ismrmrd

CLEAN = scan()
NOISE = noise_lines(next(iter(CLEAN)), np.diag([1, 2, 3, 4]))


def stream(header, lines, close=mrd.CLOSE):
    return mrd.encode_text(header.xml, mrd.Id.HEADER) + b"".join(b"".join(mrd.encode(x)) for x in lines) + close


def named(uid, noise=None):
    changes = {"measurementInformation/measurementID": uid}
    if noise:
        dependency = "measurementInformation/measurementDependency"
        changes |= {f"{dependency}/dependencyType": "Noise", f"{dependency}/measurementID": noise}
    return header_with(CLEAN.header, changes)


def grouped(folder, **groups):
    with h5py.File(folder / "all.h5", "w") as file:
        for name, (header, lines) in groups.items():
            with h5py.File(saved(folder / "one.h5", CLEAN, header, lines)) as one:
                one.copy("dataset", file, name)
    return folder / "all.h5"


def assert_whitened(file):
    assert len(file) == len(NOISE) + 48
    assert_same_images(run(file.header, file, "fft").images, run(CLEAN.header, [*NOISE, *CLEAN], "fft").images)


def test_a_stream_file_of_the_ismrmrd_package_is_read_whatever_its_name(tmp_path):
    with (tmp_path / "a.h5").open("wb") as out, ProtocolSerializer(out) as writer:
        writer.serialize("a text before the header")
        writer.serialize(ismrmrd.xsd.CreateFromDocument(CLEAN.header.xml))
        writer.serialize(ismrmrd.Waveform.from_array(np.ones((2, 3), "u4")))
        for line in (*NOISE, *CLEAN):
            writer.serialize(to_ismrmrd(line))
    with ScanFile(tmp_path / "a.h5") as file:
        assert [type(item) for item in file][:2] == [Waveform, Acquisition]
        assert not file.notices
        assert_whitened(file)
    assert len(read_noise(tmp_path / "a.h5")) == len(NOISE)


def test_a_stream_is_refused_wherever_it_is_cut(tmp_path):
    tiny = scan(shape=(8, 8), coils=1)
    whole, ends = stream(tiny.header, tiny), [len(stream(tiny.header, list(tiny)[:n], b"")) for n in range(8)]
    for size in (*range(2, len(whole) - 2, 37), *ends):
        (tmp_path / "a.mrd").write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"a\.mrd is truncated"):
            ScanFile(tmp_path / "a.mrd")
    (tmp_path / "a.mrd").write_bytes(whole[:-2])
    with ScanFile(tmp_path / "a.mrd") as file:
        assert len(file) == 8
        assert file.notices[0].finding.rule == "stream-not-closed"


@pytest.mark.parametrize(
    ("content", "error", "cause"),
    [
        (b"yardl\1\0\0\0", UnsupportedError, "MRD version 2"),
        (b"".join(mrd.encode(NOISE[0])), InputError, "with no header"),
        (stream(CLEAN.header, CLEAN, b"\x99\x99junk"), InputError, "no MRD message"),
        (stream(CLEAN.header, run(CLEAN.header, CLEAN, "fft").images), InputError, "holds images, not readouts"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_stream_that_is_no_scan_is_named(tmp_path, content, error, cause):
    (tmp_path / "a.mrd").write_bytes(content)
    with pytest.raises(error, match=cause):
        ScanFile(tmp_path / "a.mrd")


def test_a_noise_scan_may_come_before_its_scan_in_one_stream(tmp_path):
    (tmp_path / "a.mrd").write_bytes(stream(named("1"), NOISE) + stream(named("2", "1"), CLEAN))
    with ScanFile(tmp_path / "a.mrd") as file:
        assert_whitened(file)


@pytest.mark.parametrize("group", [None, "dataset_2", "/dataset_2", "/dataset_2/"])
def test_the_noise_that_the_header_names_is_found_in_a_sibling_group(tmp_path, group):
    other = [edit(line, line.data[::-1]) for line in NOISE]
    path = grouped(
        tmp_path,
        dataset_0=(named("0"), other),
        dataset_1=(named("1"), [*NOISE, *list(CLEAN)[:3]]),
        dataset_2=(named("2", "1"), CLEAN),
    )
    with ScanFile(path, group) as file:
        assert [notice.level for notice in file.notices] == ["info"]
        assert_whitened(file)


@pytest.mark.parametrize(("dependency", "level"), [(None, "info"), ("9", "warning")])
def test_the_only_noise_scan_is_taken_though_the_header_does_not_name_it(tmp_path, dependency, level):
    path = grouped(tmp_path, noise=(named("1"), NOISE), scan=(named("2", dependency), CLEAN))
    with ScanFile(path) as file:
        assert [notice.level for notice in file.notices] == [level]
        assert_whitened(file)
    assert len(read_noise(path)) == len(NOISE)


def test_a_noise_scan_in_the_usual_group_gives_way_to_the_only_other(tmp_path):
    with ScanFile(grouped(tmp_path, dataset=(named("1"), NOISE), dataset_2=(named("2"), CLEAN))) as file:
        assert_whitened(file)


def test_a_scan_keeps_its_own_noise_and_opens_beside_a_damaged_group(tmp_path):
    path = grouped(tmp_path, a=(named("1"), NOISE), b=(named("2", "1"), [*NOISE[:2], *CLEAN]), c=(named("3"), CLEAN))
    with h5py.File(path, "r+") as file:
        file["c/xml"][0] = b"<broken"
    with ScanFile(path, "b") as file:
        assert sum(line.has(Flag.NOISE) for line in file.readouts()) == 2
    with pytest.raises(InputError, match="a, b, c; choose one"):
        ScanFile(path)
