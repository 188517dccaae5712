"""A state folder as 0.2.0 left it. `images/` holds what that release made of each scan. Never record it again.

By protocol name, `noise` and `folded` are finished. `spike`, which depends on `noise`, and `epi` were cut off after
their first image, and `radial` before it. `spike` and `radial` were sent with parameters.
"""

import shutil
from pathlib import Path

import ismrmrd
import numpy as np

from support.processes import cli
from support.scans import difference, read_images

STATE = Path(__file__).parents[1] / "server/state-0.2.0"
KEPT_META = "AlohaContent", "AlohaReliable", "AlohaSolver", "AlohaWarnings", "AlohaWhitened", "AlohaEpiCorrection"


def described(image):
    meta = ismrmrd.Meta.deserialize(image.attribute_string)
    return image.image_index, [meta.get(name) for name in KEPT_META]


def test_its_scans_are_listed_and_go_on_to_the_same_images(own_server, tmp_path):
    state = "--state-dir", shutil.copytree(STATE, tmp_path / "state")
    listed = cli("scans", *state).stdout.decode()
    assert listed.count("receiving") == 3 and "UNRELIABLE: 1 of 1 images" in listed
    server = own_server()
    records = {record.protocol: record for record in (server.closed(each.path.name) for each in server.store.folders())}
    assert {
        name: (each.outcome, each.images, each.unreliable, len(each.warnings)) for name, each in records.items()
    } == {
        "noise": ("done", 0, 0, 0),
        "folded": ("done", 1, 1, 1),
        "spike": ("done", 4, 0, 1),
        "epi": ("done", 2, 0, 0),
        "radial": ("done", 2, 0, 0),
    }
    for name in ("folded", "spike", "epi", "radial"):
        cli("scans", "fetch", records[name].id, *state, "-o", tmp_path / "out.h5")
        paths = tmp_path / "out.h5", STATE / f"images/{records[name].id}.h5"
        now, then = map(read_images, paths)
        assert list(map(described, now)) == list(map(described, then))
        # What was stored is untouched. The rest is made now, by a solver that may have improved.
        assert name == "radial" or np.array_equal(now[0].data, then[0].data)
        assert all(difference(new.data, old.data) < 0.01 for new, old in zip(now, then, strict=True))
        if name == "spike":
            phases = [read_images(path, 1) for path in paths]
            for size, new, old in zip(then, *phases, strict=True):
                assert described(new) == described(old)
                assert difference(*(size.data * np.exp(1j * phase.data) for phase in (new, old))) < 0.02
