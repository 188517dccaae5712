import json
import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from ismrmrd.serialization import ProtocolDeserializer
from PIL import Image as Picture
from scipy.spatial.transform import Rotation

from aloha_mri.errors import ConfigError, InputError, UnsupportedError
from aloha_mri.output import write_images
from aloha_mri.simulate.scan import Simulation
from support.dicom import real_world
from support.scans import assert_same_images, difference, edit, header_with, read_images, run, scan, space, truth

CENTRE = np.array([31.0, -17.0, 52.0])
READ, PHASE, NORMAL = Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix()


def marker_scan(partitions, handedness):
    """A point at a known place in the patient, encoded from the MR signal equation rather than by our own FFT."""
    normal, shape, fov = handedness * NORMAL, (partitions, 15, 22), (3.0 * partitions, 30.0, 33.0)
    marker = CENTRE + 4 * 1.5 * READ - 3 * 2.0 * PHASE + (6.0 if partitions > 1 else 4.0) * normal
    centres = [CENTRE] if partitions > 1 else [CENTRE + offset * normal for offset in (4.0, -4.0, 0.0)]
    kspace = np.zeros((len(centres), 1, 1, *shape), "c8")
    waves = np.meshgrid(
        *((np.arange(n) - n // 2) / length for n, length in zip(shape, fov, strict=True)), indexing="ij"
    )
    offsets = np.array([normal, PHASE, READ]) @ (marker - centres[0])
    kspace[0] = np.exp(-2j * np.pi * sum(k * offset for k, offset in zip(waves, offsets, strict=True)))
    simulation = Simulation(kspace, np.ones(15, bool))
    sizes = dict(zip(("fov_z", "fov_y", "fov_x"), fov, strict=True))
    header = header_with(simulation.header, space("encoded", **sizes) | space("recon", **sizes))
    lines = [
        edit(x, position=centres[x.counter("slice")], read_dir=READ, phase_dir=PHASE, slice_dir=normal)
        for x in simulation
    ]
    return marker, header, run(header, lines).images


@pytest.mark.parametrize("partitions", [1, 8])
@pytest.mark.parametrize("handedness", [1, -1])
def test_a_marker_lands_where_it_is_in_the_patient(tmp_path, partitions, handedness):
    marker, header, images = marker_scan(partitions, handedness)
    for name in ("dicom", "out.nii.gz"):
        assert write_images(tmp_path / name, images, header) == []

    plane = max(map(pydicom.dcmread, (tmp_path / "dicom").iterdir()), key=lambda each: each.pixel_array.max())
    row, column = np.unravel_index(plane.pixel_array.argmax(), plane.pixel_array.shape)
    along_row, along_column = np.reshape(plane.ImageOrientationPatient, (2, 3))
    offset = column * plane.PixelSpacing[1] * along_row + row * plane.PixelSpacing[0] * along_column
    np.testing.assert_allclose(np.array(plane.ImagePositionPatient) + offset, marker, atol=0.01)

    volume = nibabel.load(tmp_path / "out.nii.gz")
    voxel = [*np.unravel_index(volume.get_fdata().argmax(), volume.shape), 1]
    for matrix in (volume.get_sform(), volume.get_qform()):
        np.testing.assert_allclose((matrix @ voxel)[:3] * [-1, -1, 1], marker, atol=0.01)


AWKWARD = {
    "subjectInformation/patientName": "Müller\\x^a^b^c^d^e=f",
    "subjectInformation/patientBirthdate": "not a date",
    "subjectInformation/patientGender": "unknown",
    "studyInformation/studyDate": "2026-03-04",
    "studyInformation/studyTime": "16:35:20",
    "studyInformation/studyInstanceUID": "1.02.x",
    "measurementInformation/protocolName": "../<b>\n" + "é" * 90,
}


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize("changes", [{}, AWKWARD])
@pytest.mark.parametrize("chain", ["fft", "fft-integer"])
def test_dicom_passes_the_validator(tmp_path, changes, chain):
    header = header_with(scan().header, changes)
    lines = [edit(line, read_dir=READ, phase_dir=PHASE, slice_dir=NORMAL) for line in scan(acceleration=2)]
    write_images(tmp_path, run(header, lines, chain, {"image.output": "magnitude,phase"}).images, header)
    paths = sorted(tmp_path.iterdir())
    assert [path.name for path in paths] == ["000-00001.dcm", "001-00001.dcm"]
    for path in paths:
        report = subprocess.run(
            ["dciodvfy", path], capture_output=True, text=True, errors="replace", check=False
        ).stderr
        assert "MRImage" in report
        assert "Error" not in report, report
        assert pydicom.dcmread(path).SeriesDescription.startswith("UNRELIABLE RESEARCH")


def test_a_file_takes_its_integer_scale_from_the_whole_series(tmp_path):
    clean = scan(slices=2)
    images = run(clean.header, [edit(line, line.data * (1, 30)[line.counter("slice")]) for line in clean]).images
    write_images(tmp_path / "out.dcm", images, clean.header)
    dim, bright = map(pydicom.dcmread, sorted(tmp_path.iterdir()))
    assert dim.RescaleSlope == bright.RescaleSlope and bright.pixel_array.max() > 0x8000
    assert difference(real_world(dim), truth(clean)) < 1e-3
    assert difference(real_world(bright), 30 * truth(clean, 1)) < 1e-3


def test_ismrmrd_output_keeps_types_and_only_the_corrected_image(tmp_path):
    clean = scan()
    lines = list(clean)
    images = run(clean.header, lines[1:] + lines[:1], parameters={"image.output": "magnitude,coils"}).images
    write_images(tmp_path / "out.h5", images, clean.header)
    (magnitude,), (coils,) = (read_images(tmp_path / "out.h5", series) for series in (0, 1))
    assert len(images) == 4
    assert (magnitude.data.dtype, coils.data.dtype, coils.data.shape) == ("f4", "c8", (4, 1, 48, 40))
    assert difference(magnitude.data, truth(clean)) < 1e-5
    assert (magnitude.image_type, magnitude.image_index, magnitude.field_of_view[:]) == (1, 1, [40, 48, 5])
    with pytest.raises(UnsupportedError, match="complex"):
        write_images(tmp_path / "dicom", images, clean.header)


def test_nifti_stacks_frames_and_never_misplaces_uneven_slices(tmp_path):
    clean = scan(slices=3, frames=2)
    write_images(tmp_path / "even.nii", run(clean.header, clean).images, clean.header)
    assert difference(nibabel.load(tmp_path / "even.nii").get_fdata()[:, :, 2, 1].T, truth(clean, 2, 1)) < 1e-5
    assert json.loads((tmp_path / "even.json").read_text())["reliable"]
    uneven = [edit(line, position=(0, 0, line.counter("slice") ** 3)) for line in clean]
    assert (
        "starting with u-2.nii" in write_images(tmp_path / "u.nii", run(clean.header, uneven).images, clean.header)[0]
    )
    assert nibabel.load(tmp_path / "u-3.nii").affine[2, 3] == 8


def test_a_last_frame_that_lacks_slices_does_not_break_up_niftis_stack(tmp_path):
    clean = scan(slices=3, frames=3)
    lines = [line for line in clean if (line.counter("slice"), line.counter("repetition")) != (2, 2)]
    write_images(tmp_path / "a.nii", run(clean.header, lines, "fft").images, clean.header)
    shapes = {path.name: nibabel.load(path).shape for path in tmp_path.glob("*.nii")}
    assert shapes == {"a.nii": (40, 48, 3, 2), "a-2.nii": (40, 48, 2)}


@pytest.mark.parametrize("name", ["a.nii", "folder"])
def test_slices_that_share_one_position_are_said(tmp_path, name):
    clean = scan(slices=2)
    images = run(clean.header, [edit(line, position=(0, 0, 0)) for line in clean], "fft").images
    assert "all state one position" in write_images(tmp_path / name, images, clean.header)[0]


@pytest.mark.parametrize("name", ["a.nii", "folder"])
def test_a_table_move_that_is_not_shown_is_said_though_each_station_is_a_series(tmp_path, name):
    header = header_with(scan().header, {"acquisitionSystemInformation/systemVendor": "SIEMENS"})
    lines = [edit(x, measurement_uid=n, patient_table_position=(0, 0, -3e5 * n)) for n in (4, 5) for x in scan()]
    assert "the table moved" in write_images(tmp_path / name, run(header, lines, "fft").images, header)[0]


def test_a_missing_orientation_is_said(tmp_path):
    images = run(scan().header, [edit(line, read_dir=(0, 0, 0)) for line in scan()]).images
    assert "no valid orientation" in write_images(tmp_path / "a.dcm", images, scan().header)[0]


def test_one_hot_pixel_does_not_darken_a_picture(tmp_path):
    clean = scan()
    images = run(clean.header, [edit(line, line.data + 10) for line in clean]).images
    write_images(tmp_path / "a.png", images, clean.header)
    assert images[0].data.max() > 100 * np.median(images[0].data)
    assert np.asarray(Picture.open(tmp_path / "a.png")).mean() > 30


def test_a_failed_write_leaves_the_old_file(tmp_path):
    first, second = run(scan().header, scan(slices=2)).images
    (tmp_path / "a.h5").write_text("old")
    with pytest.raises(InputError, match="mixes shapes"):
        write_images(tmp_path / "a.h5", [first, second.with_data(second.data[..., :5])], scan().header)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(ConfigError, match="cannot tell the format"):
        write_images(tmp_path / "a.jpg", [first], scan().header)


TABLE = {"measurementInformation/relativeTablePosition/z": -300}
SIEMENS = {"acquisitionSystemInformation/systemVendor": "Siemens"}


@pytest.mark.parametrize(
    ("changes", "in_readouts", "shift", "warned"),
    [
        (TABLE, 0, -300, False),
        (TABLE, -300, -300, False),
        (TABLE | SIEMENS, -1043016, -300, False),
        (SIEMENS, 1200, 0, False),
        ({}, -1043016, 0, False),
        ({}, -250, -250, True),
    ],
)
def test_a_moved_table_moves_the_image_in_the_patient(tmp_path, changes, in_readouts, shift, warned):
    header = header_with(scan().header, changes)
    images = run(
        header, [edit(x, position=(0, 0, 7), patient_table_position=(0, 0, in_readouts)) for x in scan()]
    ).images
    assert [bool(write_images(tmp_path / name, images, header)) for name in ("a.dcm", "a.nii")] == [warned] * 2
    write_images(tmp_path / "a.npy", images, header)
    assert pydicom.dcmread(tmp_path / "a.dcm").ImagePositionPatient == [-20, -24, 7 + shift]
    assert nibabel.load(tmp_path / "a.nii").affine[2, 3] == 7 + shift
    assert json.loads((tmp_path / "a.npy.json").read_text())["images"][0]["affine_lps"][2][3] == 7 + shift


def test_nifti_gives_each_station_its_own_file_and_warns_of_other_motion(tmp_path):
    clean = scan(slices=2, frames=2)
    stations = [edit(x, patient_table_position=(0, 0, 300 * x.counter("repetition"))) for x in clean]
    assert "move between" not in str(write_images(tmp_path / "a.nii", run(clean.header, stations).images, clean.header))
    first, second = (nibabel.load(tmp_path / name) for name in ("a.nii", "a-2.nii"))
    assert first.shape == second.shape == (40, 48, 2)
    assert second.affine[2, 3] - first.affine[2, 3] == 300

    tracked = [edit(x, position=x.head["position"] + 3 * x.counter("repetition")) for x in clean]
    assert "move between" in str(write_images(tmp_path / "b.nii", run(clean.header, tracked).images, clean.header))
    assert write_images(tmp_path / "c.nii", run(clean.header, clean).images, clean.header) == []


@pytest.mark.parametrize(("counter", "seconds"), [("repetition", 48 * 0.005), ("phase", 0.04), ("contrast", None)])
def test_niftis_frame_step_is_in_seconds(tmp_path, counter, seconds):
    clean = scan(frames=3, frame_counter=counter)
    lines = [edit(line, physiology_time_stamp=(16 * line.counter("phase"), 0, 0)) for line in clean]
    write_images(tmp_path / "a.nii", run(clean.header, lines).images, clean.header)
    header = nibabel.load(tmp_path / "a.nii").header
    assert header.get_xyzt_units() == ("mm", "sec" if seconds else "unknown")
    assert header.get_zooms()[3] == pytest.approx(seconds or 1)


def test_arrays_have_an_axis_for_each_counter_and_their_marks_beside_them(tmp_path):
    clean = scan(slices=2, frames=3)
    lines = [edit(line, position=(0, 0, -5 * line.counter("slice"))) for line in clean]
    images = run(clean.header, lines).images[:-1]
    images[0].meta.update(AlohaReliable="false", AlohaWarnings=["it is folded"])
    for name in ("a.npy", "a.cfl"):
        missing, mark = write_images(tmp_path / name, images, clean.header)
        assert "1 images are missing" in missing and "UNRELIABLE" in mark
        facts = json.loads((tmp_path / f"{name}.json").read_text())
        assert facts["axes"] == ["slice", "repetition", "y", "x"]
        assert (facts["reliable"], facts["warnings"]) == (False, ["it is folded"])
        assert [image["index"] for image in facts["images"] if not image["reliable"]] == [[1, 0]]
    array = np.load(tmp_path / "a.npy")
    assert difference(array[0, 1], truth(clean, 1, 1)) < 1e-5 and not array[0, 2].any()
    dimensions = list(map(int, (tmp_path / "a.hdr").read_text().splitlines()[1].split()))
    assert dimensions == [40, 48, 1, 1, 1, 1, 1, 1, 1, 1, 3, 1, 1, 2, 1, 1]
    assert (array == np.fromfile(tmp_path / "a.cfl", "c8").reshape(dimensions, order="F").squeeze().T).all()


def test_the_ismrmrd_package_reads_a_stream_file_and_mrd_stays_hdf5(tmp_path):
    clean = scan(slices=2, acceleration=2)
    images = run(clean.header, clean, "fft", {"image.output": "magnitude,complex"}).images
    for name in ("a.stream", "a.mrd"):
        write_images(tmp_path / name, images, clean.header)
    with (tmp_path / "a.stream").open("rb") as file:
        header, *read = ProtocolDeserializer(file).deserialize()
    assert header.measurementInformation.protocolName == "simulated"
    for series in (0, 1):
        assert_same_images(read[2 * series : 2 * series + 2], read_images(tmp_path / "a.mrd", series))
    assert read[0].meta["AlohaReliable"] == "false" and "zero-filled" in read[0].meta["AlohaWarnings"]


@pytest.mark.parametrize(("name", "beside"), [("a.npy", "a.npy.json"), ("a.cfl", "a.cfl.json"), ("a.nii", "a.json")])
def test_the_json_file_lists_each_rule_of_any_image_once(tmp_path, name, beside):
    clean = scan((8, 8), 1, slices=3)
    images = run(clean.header, clean, "fft").images
    write_images(tmp_path / name, images, clean.header)
    assert json.loads((tmp_path / beside).read_text())["findings"] == ["no-noise-scan"]
    images[1].meta["AlohaFindings"] = "spike"  # as a list of one comes back from MRD
    images[2].meta["AlohaFindings"] = ["motion", "spike"]
    write_images(tmp_path / name, images, clean.header)
    assert json.loads((tmp_path / beside).read_text())["findings"] == ["no-noise-scan", "spike", "motion"]
