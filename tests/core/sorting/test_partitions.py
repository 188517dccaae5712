"""Each rule has a case that stays undecided without it."""

import numpy as np
import pytest

from aloha_mri.fourier import to_kspace
from aloha_mri.sorting import partitions
from aloha_mri.sorting.partitions import Meaning, Stack, meaning_of

BALL = np.sqrt(1 - np.linspace(-1, 0.75, 8) ** 2)[:, None]


def stack(samples):
    return Stack(samples, size=8, announced=8, apart=True)


CASES = {
    partitions.an_echo_at_the_centre: (stack(to_kspace(BALL, (0,))), Meaning.PARTITIONS),
    partitions.neighbours_look_alike: (stack(BALL[:5]), Meaning.IMAGES),
    partitions.no_echo_in_a_whole_stack: (stack(BALL * np.exp(2j * np.arange(8)[:, None] ** 2)), Meaning.IMAGES),
}


@pytest.mark.parametrize("rule", partitions.VERDICTS)
def test_a_rule_decides_its_case(rule, monkeypatch):
    evidence, expected = CASES[rule]
    assert meaning_of(evidence) == rule(evidence) == expected
    monkeypatch.setattr(partitions, "VERDICTS", [other for other in partitions.VERDICTS if other is not rule])
    assert meaning_of(evidence) == Meaning.UNKNOWN


def test_one_bright_slice_is_not_taken_for_an_echo():
    assert meaning_of(stack(np.eye(8)[:, 4:5])) == Meaning.UNKNOWN
