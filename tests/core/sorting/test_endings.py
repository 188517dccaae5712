"""Each rule has a case that no other rule sees."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_mri.sorting import endings
from aloha_mri.sorting.endings import Ending

LINES = np.arange(0, 64, 2)
SOUND = Ending(LINES, LINES, opened=False, has_neighbours=False, lost_share=0.0, ragged_centre=False)
SHOTS = np.concatenate([LINES[::2], LINES[1::2]])

CASES = {
    endings.stops_where_another_goes_on: {"order": LINES[:-1]},
    endings.stops_on_its_way_out: {"lost_share": 0.01},
    endings.opened_but_never_closed: {"order": SHOTS, "opened": True},
    endings.leaves_holes_to_come_back_to: {"order": SHOTS, "ragged_centre": True},
}


@pytest.mark.parametrize("rule", endings.SIGNS)
def test_a_rule_alone_sees_its_case(rule):
    assert [other for other in endings.SIGNS if other(replace(SOUND, **CASES[rule]))] == [rule]


@pytest.mark.parametrize(
    "changes",
    [{"order": SHOTS}, {"opened": True, "ragged_centre": True}, {"order": LINES[:-4], "has_neighbours": True}],
)
def test_a_missing_end_flag_alone_is_no_sign(changes):
    assert not endings.was_cut(replace(SOUND, **changes))
