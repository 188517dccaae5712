import pickle

import numpy as np
import pytest

from aloha_mri.client import Client
from aloha_mri.errors import CancelledError
from aloha_mri.server.workers.cluster import _packed
from aloha_mri.simulate.masks import random_points
from support.cluster import dask_cluster
from support.processes import ForkedServer, wait_for
from support.scans import assert_same_images, header_with, noise_lines, run, scan


def test_a_dask_cluster_gives_the_same_images_though_a_worker_is_killed(tmp_path):
    sparse, slow = scan(slices=10, acceleration=2), scan((256, 256), 8, acceleration=4)
    every_job_is_large = {"DASK_DISTRIBUTED__ADMIN__LARGE_GRAPH_WARNING_THRESHOLD": "1kB"}
    with (
        dask_cluster(tmp_path, 2) as (address, workers),
        ForkedServer(tmp_path, f"--scheduler={address}", "--workers=2", **every_job_is_large) as server,
    ):
        client = Client(server.zmq)
        images = iter(client.stream(sparse.header, sparse))
        first = next(images)
        workers[0].kill()
        assert_same_images([first, *images], run(sparse.header, sparse).images)
        assert server.workers() == []

        sent = client.stream(slow.header, slow, chain="aloha-admm")
        wait_for(lambda: f'"scan":"{sent.id}"'.encode() in server.get("/api/status")[1])
        sent.cancel()
        with pytest.raises(CancelledError):
            list(sent)
        assert len(list(client.stream(scan().header, scan(acceleration=2)))) == 1
        # Its planes go to the cluster as jobs of their own, and its noise lines travel as bytes too.
        volume, quick = scan((48, 48), 4, partitions=48, mask=random_points((48, 48), 2)), {"aloha.effort": "fast"}
        lines = [*noise_lines(next(iter(volume)), np.eye(4)), *volume]
        images = list(client.stream(volume.header, lines, parameters=quick))
        assert_same_images(images, run(volume.header, lines, parameters=quick).images)
    assert "large graph" not in server.log.read_text()


def test_a_cluster_is_not_told_who_was_scanned():
    words = {"subjectInformation/patientName": "SECRET", "measurementInformation/protocolName": "T1 & <T2>"}
    sent = _packed(header_with(scan().header, words))
    assert b"SECRET" not in sent
    assert pickle.loads(sent).text("measurementInformation/protocolName") == "T1 & <T2>"
