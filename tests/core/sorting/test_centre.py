"""Each rule has a case that comes out differently without it."""

import numpy as np
import pytest

from aloha_mri.mrd.header import Limit
from aloha_mri.sorting import centre
from aloha_mri.sorting.centre import Evidence, find_centre


def lines(first, last, echo, size=64, limit=None, earlier=None):
    steps = np.arange(first, last + 1)
    energy = np.ones(len(steps)) if echo is None else 1 + 1e4 / (1 + (steps - echo) ** 2) ** 2
    return Evidence(steps, energy, size, limit and Limit(*limit), earlier)


CASES = {
    centre.as_in_earlier_buffers: (lines(16, 59, 32, earlier=30), 30),
    centre.as_stated: (lines(16, 59, 34), 32),
    centre.zero_of_signed_counters: (lines(-16, 27, 2), 0),
    centre.renumbered: (lines(100, 147, 118, limit=(0, 47, 16)), 116),
    centre.nearest_to_the_echo_that_fits: (lines(100, 147, 118), 118),
    centre.limits_reach_past_the_matrix: (lines(0, 49, 16, limit=(0, 49, 16)), 16),
    centre.candidate_that_fits: (lines(2, 65, 33), 34),
    centre.candidate_that_nearly_fits: (lines(0, 67, 32), 32),
    centre.middle_of_the_lines: (lines(0, 127, 66), 64),
    centre.echo_peak: (lines(0, 127, 90), 90),
}


@pytest.mark.parametrize("rule", [*centre.CANDIDATES, *centre.CHOICES])
def test_a_rule_decides_its_case(rule, monkeypatch):
    evidence, expected = CASES[rule]
    assert find_centre(evidence) == rule(evidence) == expected
    for name in ("CANDIDATES", "CHOICES"):
        monkeypatch.setattr(centre, name, [other for other in getattr(centre, name) if other is not rule])
    answers = (other(evidence) for other in centre.CHOICES)
    assert next((answer for answer in answers if answer is not None), None) != expected
