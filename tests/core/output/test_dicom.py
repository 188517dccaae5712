"""dcmtk, dcm2niix and dicom3tools judge what we write."""

import random
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest

from aloha_mri.output import dicom, write_images
from aloha_mri.output.dicom_stream import DicomStream
from aloha_mri.output.identity import rerun_id
from aloha_mri.output.instance_order import InstanceOrder
from aloha_mri.output.scaling import values
from aloha_mri.wire import mrd
from support.dicom import NORMAL, converted, interleaved, output_of, real_world, shown
from support.scans import difference, edit, header_with, limit, run, scan

CLEAN = scan()


def noisy(lines, scale):
    rng = np.random.default_rng(0)
    return [edit(x, scale * (x.data + 0.02 * rng.standard_normal((*x.data.shape, 2)) @ [1, 1j])) for x in lines]


def written(folder, images, header, scan_id=None):
    write_images(folder, images, header, scan_id)
    return [pydicom.dcmread(path) for path in sorted(folder.glob("*.dcm"))]


def assert_visible(folder, images, header):
    for image, dataset in zip(images, written(folder, images, header), strict=True):
        grey = shown(folder / dataset.filename)
        assert len(np.unique(grey)) >= 100
        assert np.corrcoef(grey.ravel(), values(image).ravel())[0, 1] > 0.98
        assert difference(real_world(dataset), values(image)) < 1e-3
        complaints = output_of("dciodvfy", dataset.filename)
        assert "MRImage" in complaints and "Error" not in complaints and "Window" not in complaints, complaints


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("chain", ["fft", "aloha-integer"])
def test_a_viewer_shows_magnitude_and_phase_at_any_scale(tmp_path, chain, scale):
    images = run(CLEAN.header, noisy(CLEAN, scale), chain, {"image.output": "magnitude,phase"}).images
    assert_visible(tmp_path, images, CLEAN.header)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_map_is_visible_and_rescales_to_its_unit(tmp_path, scale):
    times, t2 = (10.0, 40.0, 80.0), np.linspace(30, 250, 48 * 40).reshape(48, 40)
    echoes = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift([scale * np.exp(-te / t2) for te in times], (1, 2))), (1, 2))
    source = replace(CLEAN, kspace=echoes[None, None, :, None], frame_counter="contrast", echo_times=times)
    image = run(source.header, source, "t2-map").images[-1]
    assert_visible(tmp_path, [image], source.header)
    dataset = pydicom.dcmread(next(tmp_path.glob("*.dcm")))
    assert difference(dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept), t2) < 1e-3
    assert dataset.RescaleType == dataset.RealWorldValueMappingSequence[0][0x004008EA][0].CodeValue == "ms"


def test_integer_meta_give_a_window_that_follows_the_rescale():
    (image,) = run(CLEAN.header, noisy(CLEAN, 1e-9), "aloha-integer").images
    rescaled = image.data * image.number("RescaleSlope", 0) + image.number("RescaleIntercept", 1)
    centre, width = int(image.meta["WindowCenter"]), int(image.meta["WindowWidth"])
    assert 0.99 < np.mean(abs(rescaled - centre) <= width / 2 + 1) < 1
    assert len(np.unique(np.rint(rescaled))) > 100


def test_integers_with_their_true_scale_in_the_rescale_are_visible_too(tmp_path):
    """As old journals and plug-ins have them."""
    (image,) = run(CLEAN.header, noisy(CLEAN, 1), "fft").images
    old = image.with_data(np.rint(image.data / 1e-3).astype("u2"), RescaleSlope=1e-12, RescaleIntercept=0)
    assert_visible(tmp_path, [old], CLEAN.header)


def streamed(images, header, scan_id):
    stream = DicomStream(header, scan_id)
    for image in images:
        stream.add(image)
    stream.end()
    return [dataset for image in images for dataset in stream.datasets(image)]


@pytest.mark.parametrize("gains", [(1,), (1, 30, 3)])
@pytest.mark.parametrize(("vendor", "meta"), [("", {}), ("Philips", {}), ("", {"DiffusionBValue": 0})])
def test_a_stream_and_a_folder_convert_to_the_same_volume(tmp_path, gains, vendor, meta):
    header, lines = interleaved(gains=gains)
    header = header_with(header, {"acquisitionSystemInformation/systemVendor": vendor})
    images = [image.with_data(image.data, **meta) for image in run(header, lines, "fft").images]
    folder, stream = written(tmp_path / "folder", images, header, "a"), streamed(images, header, "a")
    assert {d.SOPInstanceUID: d.InstanceNumber for d in stream} == {d.SOPInstanceUID: d.InstanceNumber for d in folder}
    assert {float(dataset.SpacingBetweenSlices) for dataset in (*stream, *folder)} == {6.5}
    for number, dataset in enumerate(stream):
        dicom.save(tmp_path / f"stream/{number}.dcm", dataset)
    first, second = converted(tmp_path / "folder"), converted(tmp_path / "stream")
    np.testing.assert_allclose(first.affine, second.affine, atol=1e-3)
    assert difference(first.get_fdata(), second.get_fdata()) < 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"encoding/encodingLimits/slice": None},
        {"encoding/encodingLimits/repetition": None},
        limit("slice", maximum=0),
        limit("slice", maximum=2),
        limit("slice", maximum=9),
        limit("contrast", maximum=3),
    ],
)
def test_a_stream_is_numbered_in_order_whatever_the_header_announces(changes):
    header, lines = interleaved()
    images, order = run(header, lines, "fft").images, InstanceOrder(header_with(header, changes))
    for image in images:
        order.add(image)
    order.end()
    images.sort(key=lambda image: order.place(0, image.index).number)
    places = [(image.counters["repetition"], round(NORMAL @ image.head["position"], 2)) for image in images]
    assert places == sorted(places) and len({order.place(0, image.index) for image in images}) == 15


def test_a_stream_is_held_only_until_its_slices_are_known_and_numbers_never_change():
    header, lines = interleaved()
    images, order, given = run(header, lines, "fft").images, InstanceOrder(header), {}
    random.Random(0).shuffle(late := images[5:])
    for count, image in enumerate([*images[:5], *late], start=1):
        order.add(image)
        assert (order.place(0, image.index) is not None) == (count > 5)
        given[image.index] = order.place(0, image.index)
    order.end()
    assert all(order.place(0, image.index) == given[image.index] for image in late)


def test_a_correction_and_a_rerun_are_new_but_stay_in_the_study(tmp_path):
    lines = list(CLEAN)
    first, corrected = streamed(run(CLEAN.header, lines[1:] + lines[:1]).images, CLEAN.header, "a")
    assert first.SOPInstanceUID != corrected.SOPInstanceUID and first.InstanceNumber == corrected.InstanceNumber
    images = run(CLEAN.header, CLEAN).images
    (again,), (other,) = (streamed(images, CLEAN.header, name) for name in (rerun_id("a"), "b"))
    assert again.SeriesInstanceUID != first.SeriesInstanceUID
    assert again.StudyInstanceUID == first.StudyInstanceUID != other.StudyInstanceUID
    assert again.FrameOfReferenceUID == first.FrameOfReferenceUID


SIEMENS, PATIENT = {"acquisitionSystemInformation/systemVendor": "SIEMENS"}, "subjectInformation/patientID"


@pytest.mark.parametrize(
    ("common", "path", "texts"),
    [
        (SIEMENS, "measurementInformation/measurementID", ("7_41_42_16", "7_41_42_17", "7_41_43_18")),
        ({}, "measurementInformation/frameOfReferenceUID", ("1.2.3", "1.2.3", "1.2.4")),
        ({}, "studyInformation/accessionNumber", ("71", "71", "72")),
        ({PATIENT: "P"}, "studyInformation/studyID", ("1", "1", "2")),
        ({PATIENT: "P"}, "studyInformation/studyDate", ("2026-03-04", "2026-03-04", "2026-03-05")),
        ({"studyInformation/accessionNumber": "71"}, PATIENT, ("P", "P", "Q")),
    ],
)
def test_scans_of_one_exam_share_a_study(common, path, texts):
    images = run(CLEAN.header, CLEAN, "fft").images
    first, second, third = (
        streamed(images, header_with(CLEAN.header, common | {path: text}), str(number))[0].StudyInstanceUID
        for number, text in enumerate(texts)
    )
    assert first == second != third


def test_what_sorting_and_analysis_need(tmp_path):
    changes = {
        "measurementInformation/initialSeriesNumber": 12,
        "measurementInformation/seriesDate": "2026-03-04",
        "measurementInformation/seriesTime": "23:59:50",
        "sequenceParameters/TI": 900,
        "sequenceParameters/flipAngle_deg": 9,
    }
    header = header_with(CLEAN.header, changes)
    lines = [edit(line, acquisition_time_stamp=1001, physiology_time_stamp=(36, 0, 0), set=2) for line in CLEAN]
    (dataset,) = written(tmp_path, run(header, lines, "fft").images, header)
    assert (dataset.SeriesNumber, dataset.SeriesDate, dataset.SeriesTime) == (12, "20260304", "235950")
    assert (dataset.AcquisitionDate, dataset.AcquisitionTime) == ("20260305", "000002.502500")
    assert (dataset.TriggerTime, dataset.InversionTime, dataset.FlipAngle) == (90, 900, 9)
    assert dataset.private_block(0x0077, "aloha-mri")[1].value == 2
    assert "Error" not in (report := output_of("dciodvfy", dataset.filename)), report


@pytest.mark.parametrize("handedness", [1, -1])
def test_diffusion_reaches_fsls_files_as_dcm2niix_writes_them(tmp_path, handedness):
    header, lines = interleaved(slices=3, frames=4, normal=handedness * NORMAL)
    header = header_with(header, SIEMENS)
    b_values, directions = [0, 800, 800, 1500], np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [-0.48, 0.6, -0.64]])
    images = run(header, lines, "fft").images
    for image in images:
        frame = image.counters["repetition"]
        image.meta.update(
            DiffusionBValue=str(b_values[frame]), DiffusionGradientOrientation=list(map(str, directions[frame]))
        )
    write_images(tmp_path / "out.nii", images, header)
    write_images(tmp_path / "dicom", images, header)
    for volume in (nibabel.load(tmp_path / "out.nii"), converted(tmp_path / "dicom")):
        stem, axes = volume.get_filename().removesuffix(".nii"), volume.affine[:3, :3] / volume.header.get_zooms()[:3]
        assert np.loadtxt(f"{stem}.bval").tolist() == b_values
        vectors = np.loadtxt(f"{stem}.bvec") * [[-np.sign(np.linalg.det(axes))], [1], [1]]
        np.testing.assert_allclose((axes @ vectors).T * [-1, -1, 1], directions, atol=1e-4)


@pytest.mark.parametrize(("skip", "shift"), [("", 100), ("table-from-readouts", 0)])
def test_writers_leave_off_the_rules_that_the_images_chain_had_off(tmp_path, skip, shift):
    header, moved = scan().header, [edit(line, patient_table_position=(0, 0, 100)) for line in scan()]
    (still,) = run(header, scan(), "fft").images
    (image,) = run(header, moved, "fft", {"rules.skip": skip}).images
    image = next(mrd.read_parts([b"".join(mrd.encode(image))]))  # as a client or a delivery has it
    assert bool(write_images(tmp_path / "a.dcm", [image], header)) == bool(shift)
    (unmoved,), (sent,) = (streamed([each], header, "id") for each in (still, image))
    for dataset in (pydicom.dcmread(tmp_path / "a.dcm"), sent):
        assert dataset.ImagePositionPatient[2] - unmoved.ImagePositionPatient[2] == pytest.approx(shift)
