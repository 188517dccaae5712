from dataclasses import replace

import pytest

from aloha_mri.sorting import geometry
from aloha_mri.sorting.geometry import Dimension

SOUND = Dimension("x", samples=128, acquired=128, fov=400.0, pixels=64, image_fov=200.0)

# What differs from a sound header, what the rule makes of it, and its finding.
CASES = {
    geometry.one_partition_is_a_slice: (
        {"name": "z", "samples": 1, "image_fov": 5.0},
        {"pixels": 1, "fov": 5.0},
        None,
    ),
    geometry.millimetre_pixels_without_a_field_of_view: ({"fov": 0, "image_fov": 0}, {"fov": 128.0}, "no-fov"),
    geometry.one_field_of_view_is_in_metres: ({"fov": 0.4}, {"fov": 400.0}, "fov-in-metres"),
    geometry.warn_of_an_image_beyond_the_encoding: ({"fov": 150.0}, {}, "fov-too-large"),
    geometry.warn_of_a_sliver_of_the_encoding: ({"image_fov": 40.0}, {}, "fov-too-small"),
    geometry.warn_of_pixels_that_no_scanner_makes: ({"fov": 0.4, "image_fov": 0.2}, {}, "odd-pixels"),
    geometry.one_field_of_view_gives_the_other: ({"fov": 0}, {"fov": 400.0}, None),
    geometry.acquired_resolution_without_a_matrix: ({"pixels": 0}, {"pixels": 64}, None),
    geometry.warn_of_a_squeezed_image: ({"fov": 200.0}, {}, "squeezed"),
}


@pytest.mark.parametrize("rule", geometry.FALLBACKS)
def test_a_rule_mends_its_case_and_leaves_a_sound_header_alone(rule):
    fault, remedy, named = CASES[rule]
    mended = rule(replace(SOUND, **fault))
    assert replace(mended, findings=()) == replace(SOUND, **fault | remedy)
    assert [finding.rule for finding in mended.findings] == ([named] if named else [])
    assert rule(SOUND) == SOUND
