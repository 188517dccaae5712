"""The JSON file beside an array or a NIfTI volume may gain keys, but keeps those of 0.2.0."""

import json

import pytest

from aloha_mri.output import write_images
from support.scans import run, scan

COMMON = {
    "version": int,
    "reliable": bool,
    "warnings": list,
    "unreliable": list,
    "error_estimate": float,
    "error_estimates": list,
    "notice": str,
    "meta": dict,
}
OF_AN_ARRAY = COMMON | {"axes": list, "images": list}
OF_ITS_IMAGES = {"index", "counters", "reliable", "affine_lps", "b_value", "gradient_lps"}
COUNTERS = {"slice", "contrast", "phase", "repetition", "set"}
META = {
    *("DataRole", "ImageProcessingHistory", "Keep_image_geometry", "ImageRowDir", "ImageColumnDir", "ImageComments"),
    *("EchoTime", "WindowCenter", "WindowWidth", "AlohaVersion", "AlohaContent", "AlohaReliable", "AlohaWhitened"),
    *("AlohaSolver", "AlohaDevice", "AlohaSettings", "AlohaAcceleration", "AlohaErrorEstimate"),
}


@pytest.mark.parametrize(
    ("name", "beside", "keys"),
    [
        ("a.npy", "a.npy.json", OF_AN_ARRAY),
        ("a.cfl", "a.cfl.json", OF_AN_ARRAY),
        ("a.nii.gz", "a.json", COMMON | {"frames": list}),
    ],
)
def test_every_released_key_is_still_written(tmp_path, name, beside, keys):
    made = scan((24, 16), 2, acceleration=1.5)
    (image,) = run(made.header, made).images
    marked = image.with_data(image.data, AlohaReliable="false", AlohaWarnings="odd", DiffusionBValue=0)
    write_images(tmp_path / name, [marked], made.header)
    facts = json.loads((tmp_path / beside).read_text())
    assert {key: type(facts.get(key)) for key in keys} == keys
    assert (facts["version"], facts["warnings"]) == (1, ["odd"]) and facts["meta"].keys() >= META
    assert all(each.keys() >= OF_ITS_IMAGES for each in facts.get("images", []))
    counters = [*facts["unreliable"], *facts.get("frames", []), *(each["counters"] for each in facts.get("images", []))]
    assert len(counters) == 2 and all(each.keys() >= COUNTERS for each in counters)
