"""What a released client said, and was told, on three connections: a scan, a fetch of it, and a refusal.

A record is a msgpack list of connections, each a list of (speaker, frames). Never record one again.
"""

import struct
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

FREE_TO_CHANGE = {"seq", "cause", "credit", "message_bytes"}


@contextmanager
def dealer(address):
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        socket.connect(address)
        yield socket


def opened(frames):
    return msgpack.unpackb(frames[0]), b"".join(frames[1:])


def converse(address, connection):
    with dealer(address) as socket:
        for speaker, frames in connection:
            if speaker == "client":
                socket.send_multipart(frames)
        answers = [opened(socket.recv_multipart())]
        while answers[-1][0]["type"] not in ("done", "error"):
            answers.append(opened(socket.recv_multipart()))
    return answers


def head_and_pixels(image):
    """Without the meta, which may gain entries, and its length."""
    (meta_bytes,) = struct.unpack_from("<Q", image, 200)
    return image[:196], np.frombuffer(image, "<f4", offset=208 + meta_bytes)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_released_clients_conversation_gets_the_same_answers(own_server, release):
    server, record = own_server(), Path(__file__).parent / f"conversation-{release}.msgpack"
    for connection in msgpack.unpackb(record.read_bytes()):
        recorded = [opened(frames) for speaker, frames in connection if speaker == "server"]
        answers = converse(server.zmq, connection)

        shapes = {envelope["type"]: envelope for envelope, _ in recorded}
        for envelope, _ in answers:  # that client stops at a type that it does not know
            expected = shapes.get(envelope["type"]) or {"type": "ack", "stored": 0, "credit": 0}
            assert envelope["type"] == expected["type"]
            assert all(type(envelope[key]) is type(value) for key, value in expected.items())
        numbers = [envelope["seq"] for envelope, _ in answers if "seq" in envelope]
        assert numbers == list(range(1, len(numbers) + 1))

        now, then = (
            [each for each in side if each[0]["type"] not in ("ack", "notice")] for side in (answers, recorded)
        )
        for (envelope, body), (old_envelope, old_body) in zip(now, then, strict=True):
            assert all(envelope[key] == value for key, value in old_envelope.items() if key not in FREE_TO_CHANGE)
            if envelope["type"] == "image":
                (head, pixels), (old_head, old_pixels) = head_and_pixels(body), head_and_pixels(old_body)
                assert head == old_head
                np.testing.assert_allclose(pixels, old_pixels, atol=1e-4 * old_pixels.max())
            else:
                assert body == old_body
