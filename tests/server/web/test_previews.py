import json

import numpy as np

from aloha_mri.client import Client
from aloha_mri.mrd import Image
from aloha_mri.simulate.masks import kt_lines
from support.scans import difference, noise_lines, run, scan

SERIES = scan(slices=2, frames=3, mask=kt_lines(3, 48, 2).reshape(3, 1, 48))
LINES = [*noise_lines(next(iter(SERIES)), np.diag([1, 2, 3, 4])), *SERIES]


def test_a_zero_filled_picture_is_made_when_somebody_looks(own_server):
    server, plain = own_server(), run(SERIES.header, LINES, "fft").images
    for is_watched in (False, True):
        sent = Client(server.zmq).stream(SERIES.header, LINES, chain="aloha-integer")
        assert len(list(sent)) == len(plain)
        stored = [result for result in server.store.find(sent.id).results() if isinstance(result, Image)]
        assert is_watched or all(image.zero_filled is None for image in stored)

        listed = json.loads(server.get(f"/api/scans/{sent.id}/images-after/0")[1])
        for at in (4, 0):
            assert listed[at]["zero_filled"] and listed[at]["counters"] == plain[at].counters
            pixels = np.frombuffer(
                server.get(f"/api/scans/{sent.id}/images/{listed[at]['number']}/zero-filled/0")[1], "<f4"
            )
            assert difference(pixels, plain[at].data) < 1e-4


def test_while_somebody_looks_it_is_made_with_the_image():
    (watched, *_), (alone, *_) = (
        run(SERIES.header, LINES, previews=True, is_watched=on).images for on in (lambda: True, bool)
    )
    assert difference(watched.zero_filled, run(SERIES.header, LINES, "fft").images[0].data) < 1e-4
    assert alone.zero_filled is None and np.array_equal(alone.sampling, watched.sampling)
