import os
import pickle

import numpy as np
import pytest

from aloha_mri.data.readouts import Readouts, in_blocks, spooled, unspooled
from aloha_mri.data.spool import Spool, stored_in
from aloha_mri.errors import StorageError
from aloha_mri.mrd import Flag, Waveform
from aloha_mri.mrd.layout import WAVEFORM_HEAD, new_head
from aloha_mri.wire import mrd
from support.scans import edit, noise_lines, scan, traced

CLEAN = list(scan((8, 6), 2, slices=2))
WAVE = Waveform(new_head(WAVEFORM_HEAD, channels=1, number_of_samples=3), np.arange(3, dtype="u4")[None])
MIXED = [
    *noise_lines(CLEAN[0], np.eye(2), count=2),
    *CLEAN[:3],
    WAVE,
    traced(CLEAN[3], 1.0),
    edit(CLEAN[4], 0 * CLEAN[4].data),
    edit(CLEAN[5], CLEAN[5].data * [[0], [1]]),
    edit(CLEAN[6], np.zeros((2, 0))),
    *CLEAN[7:],
]


def in_a_journal(folder, messages):
    raw = b"".join(part for message in messages for part in mrd.encode(message))
    (folder / "journal").write_bytes(b"odd" + raw)
    spool = Spool(str(folder / "journal"))
    return list(in_blocks(stored_in(raw, 3), lambda: spool))


def in_a_temporary_file(folder, messages):
    return list(spooled(messages, folder, lambda size: None))


def as_bytes(messages):
    return [b"".join(mrd.encode(message)) for message in messages]


@pytest.mark.parametrize("stored", [in_a_journal, in_a_temporary_file])
def test_blocks_hold_no_samples_and_give_back_every_message(stored, tmp_path):
    messages = stored(tmp_path, MIXED)
    blocks = [message for message in messages if isinstance(message, Readouts)]
    assert not any(len(block.samples) or block.have(Flag.LAST_IN_SLICE)[:-1].any() for block in blocks)
    assert all(len(set(block.have(Flag.NOISE))) == 1 for block in blocks)
    assert np.flatnonzero(np.concatenate([block.are_zero() for block in blocks])).tolist() == [6]
    assert as_bytes(unspooled(messages)) == as_bytes(MIXED)
    sent = (pickle.dumps(each.packed() if isinstance(each, Readouts) else each) for each in messages)
    assert as_bytes(unspooled(map(pickle.loads, sent))) == as_bytes(MIXED)


def test_new_counters_outlast_loading(tmp_path):
    block = in_a_journal(tmp_path, CLEAN)[0].relabelled()
    block.heads["idx"]["set"] = 7
    assert [line.counter("set") for line in block[2:4].loaded().lines()] == [7, 7]


def test_a_temporary_spool_has_no_name_and_goes_with_its_blocks(tmp_path):
    blocks = in_a_temporary_file(tmp_path, CLEAN)
    path = blocks[0].spool.source
    assert not list(tmp_path.iterdir()) and os.readlink(path).startswith(str(tmp_path))
    del blocks
    assert not (os.path.exists(path) and os.readlink(path).startswith(str(tmp_path)))


def test_a_journal_that_was_cut_is_an_error_and_never_a_wrong_image(tmp_path):
    block = in_a_journal(tmp_path, CLEAN)[-1]
    os.truncate(tmp_path / "journal", (tmp_path / "journal").stat().st_size - 8)
    with pytest.raises(StorageError, match="lost readouts"):
        block.loaded()


@pytest.mark.parametrize("load", [Readouts.loaded, Readouts.packed])
def test_so_is_a_sample_that_changed_while_it_waited(load, tmp_path):
    block = in_a_journal(tmp_path, CLEAN)[-1]
    raw = bytearray((tmp_path / "journal").read_bytes())
    raw[-5] ^= 1
    (tmp_path / "journal").write_bytes(raw)
    with pytest.raises(StorageError, match="lost readouts"):
        load(block)


def test_packed_readouts_still_tell_in_which_order_they_came(tmp_path):
    block = in_a_journal(tmp_path, CLEAN)[0][np.array([3, 0, 2, 1])]
    assert np.argsort(block.packed().places["offset"]).tolist() == [1, 3, 2, 0]
    assert as_bytes(block.packed().loaded().lines()) == as_bytes(block.loaded().lines())
