"""A chain's PACS and folder, with no server. tests/server/scans/test_deliveries.py has them with one."""

from contextlib import closing

import nibabel
import numpy as np
import pydicom
import pytest

from aloha_mri.errors import LinkError
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.pacs import Pacs
from aloha_mri.mrd import parse_header
from aloha_mri.output import write_images
from aloha_mri.server.local import Deliveries
from support.dicom import Archive, converted, interleaved, real_world, storescp
from support.processes import cli
from support.scans import difference, edit, header_with, limit, read_images, run, saved, scan, truth


def delivered(header, lines, *steps, output="magnitude"):
    chain = Chain.build("test", [("accumulator", {}), ("image", {"output": output}), *steps])
    result = run(header, lines, chain)
    with Deliveries(chain, header, "abc") as deliveries:
        assert list(deliveries.passing(result.images)) == result.images
    return result


@pytest.fixture
def pacs():
    with closing(Archive().start()) as archive:
        yield archive


def test_a_storage_scp_gets_one_series_with_one_scale_over_one_association(pacs):
    clean = scan(slices=3)
    assert not delivered(clean.header, clean, ("pacs", pacs.address), ("sink", {})).warnings
    assert len({(each.SeriesInstanceUID, each.RescaleSlope) for each in pacs.stored}) == pacs.associations == 1
    assert len(set(pacs.uids)) == 3
    assert difference(real_world(pacs.stored[2]), truth(clean, 2)) < 1e-3


@pytest.mark.parametrize("preference", ["--prefer-big", "--implicit"])
def test_an_oblique_interleaved_series_through_storescp_and_dcm2niix_is_our_nifti(tmp_path, preference):
    header, lines = interleaved()
    with storescp(tmp_path / "pacs", preference) as port:
        images = delivered(header, lines, ("pacs", {"host": "127.0.0.1", "port": port}), ("sink", {})).images
    write_images(tmp_path / "ours.nii", images, header)
    ours, theirs = map(
        nibabel.as_closest_canonical, (nibabel.load(tmp_path / "ours.nii"), converted(tmp_path / "pacs"))
    )
    (slope,) = {
        pydicom.dcmread(path).RealWorldValueMappingSequence[0].RealWorldValueSlope
        for path in (tmp_path / "pacs").iterdir()
    }
    assert theirs.shape == ours.shape == (20, 24, 5, 3)
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-3)
    np.testing.assert_allclose(theirs.get_fdata() * slope, ours.get_fdata(), atol=slope)


@pytest.mark.parametrize("counter", ["user_3", "segment", "set", "repetition", "phase", "contrast"])
def test_a_diffusion_scan_has_the_same_gradients_from_a_pacs_as_in_our_nifti(tmp_path, counter):
    header, lines = interleaved()
    gradients = np.array([[0, 0, 0], [0.6, -0.8, 0], [0, 0.6, 0.8]])
    table = "".join(
        f"<diffusion><gradientDirection><rl>{rl}</rl><ap>{ap}</ap><fh>{fh}</fh></gradientDirection>"
        f"<bvalue>{b}</bvalue></diffusion>"
        for (rl, ap, fh), b in zip(gradients, (0, 700, 1400), strict=True)
    )
    header = parse_header(
        header.xml.replace("</TE>", f"</TE><diffusionDimension>{counter}</diffusionDimension>{table}")
    )
    header = header_with(header, limit("repetition", maximum=0) | limit(counter, minimum=0, maximum=2))

    def counted(line):
        volume = line.counter("repetition")
        field = {"user": np.eye(8)[3] * volume} if "user" in counter else {counter: volume}
        return edit(line, flags=0, **{"repetition": 0} | field)

    with storescp(tmp_path / "pacs") as port:
        steps = ("pacs", {"host": "127.0.0.1", "port": port}), ("sink", {})
        write_images(tmp_path / "ours.nii", delivered(header, map(counted, lines), *steps).images, header)
    assert converted(tmp_path / "pacs").shape == (20, 24, 5, 3)
    for path in (tmp_path / "ours.nii", tmp_path / "pacs-converted/out.nii"):
        axes = nibabel.load(path).affine[:3, :3]
        axes = axes / np.linalg.norm(axes, axis=0) * [-np.sign(np.linalg.det(axes)), 1, 1]  # as FSL counts them
        assert np.loadtxt(path.with_suffix(".bval")).tolist() == [0, 700, 1400]
        np.testing.assert_allclose((axes @ np.loadtxt(path.with_suffix(".bvec"))).T, gradients * [-1, -1, 1], atol=1e-4)


def test_an_image_that_dicom_cannot_hold_is_not_kept_from_the_pacs_in_silence():
    clean = scan()
    (image,) = run(clean.header, clean).images
    given = Pacs(host="127.0.0.1", called_ae="A").run(
        iter([image.with_data(image.data.astype("i4"))]), ScanContext(clean.header)
    )
    assert "the PACS lacks" in list(given)[-1].text


def test_a_pacs_that_refuses_is_named_and_the_folder_is_filled_all_the_same(pacs, tmp_path):
    steps = ("pacs", pacs.address | {"called_ae": "OTHER"}), ("sink", {"folder": tmp_path})
    with pytest.raises(LinkError, match=r"2 images were not delivered: the PACS OTHER .* check both AE titles"):
        delivered(scan().header, scan(slices=2), *steps)
    assert len(list(tmp_path.glob("abc/*.h5"))) == 2


def test_recon_writes_its_output_and_then_fails_if_the_pacs_is_down(tmp_path):
    (tmp_path / "site.toml").write_text(Archive().chain())
    arguments = (saved(tmp_path / "a.h5", scan()), "--chain", tmp_path / "site.toml", "--device", "CPU")
    assert "does not answer" in cli("recon", *arguments, "-o", tmp_path / "out.h5", status=1).stderr.splitlines()[-1]
    assert len(read_images(tmp_path / "out.h5")) == 1


def test_the_folder_gets_each_image_under_the_scans_id(tmp_path):
    clean = scan(slices=2)
    for kind in ("h5", "dcm"):
        delivered(clean.header, clean, ("sink", {"folder": tmp_path, "format": kind}))
    assert difference(read_images(tmp_path / "abc/000-00002.h5")[0].data, truth(clean, 1)) < 1e-5
    assert [pydicom.dcmread(path).InstanceNumber for path in sorted(tmp_path.glob("abc/*.dcm"))] == [1, 2]


def test_a_dicom_folder_says_that_it_lacks_complex_images(tmp_path):
    step = ("sink", {"folder": tmp_path, "format": "dcm"})
    assert "no DICOM form" in delivered(scan().header, scan(), step, output="complex,magnitude").warnings
    assert [path.name for path in tmp_path.glob("abc/*")] == ["001-00001.dcm"]


def test_a_stream_fixes_its_scale_at_the_first_image_and_warns_of_clipping():
    clean = scan(slices=3)
    header = header_with(
        clean.header, {f"userParameters/userParameterLong/{k}": v for k, v in (("name", "BitsStored"), ("value", 10))}
    )
    result = run(header, [edit(line, line.data * (1, 2, 10)[line.counter("slice")]) for line in clean], "aloha-integer")
    assert len({image.meta["AlohaValueSlope"] for image in result.images}) == 1
    assert [bool(image.warnings) for image in result.images] == [False, False, True]
    assert result.images[2].rules == ["no-noise-scan", "integers-clipped"]
    assert result.images[2].warnings[0] in result.warnings
    assert (result.images[2].data.dtype, result.images[2].data.max()) == (np.uint16, 1023)
    assert difference(result.images[1].data * result.images[1].number("AlohaValueSlope", 0), 2 * truth(clean, 1)) < 5e-3
