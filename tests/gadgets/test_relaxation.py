import numpy as np

from aloha_mri.data.finding import MARK, WARNING, Finding
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.relaxation import Relaxation
from aloha_mri.mrd import Image
from aloha_mri.mrd.layout import IMAGE_HEAD, new_head
from support.scans import scan

SPIKE, MOTION = Finding("spike", WARNING, "a spike"), Finding("motion", MARK, "it moved")


def map_of(*findings):
    echoes = (
        Image(new_head(IMAGE_HEAD, contrast=echo), np.ones((1, 1, 2, 2), "f4"), {"AlohaContent": "magnitude"}).found(
            *own
        )
        for echo, own in enumerate(findings)
    )
    return list(Relaxation(echo_times=(10, 20, 30)).run(echoes, ScanContext(scan().header)))[-1]


def test_a_map_has_the_findings_of_all_its_echoes():
    fitted = map_of((), (SPIKE,), (MOTION, SPIKE))
    assert (fitted.findings, fitted.rules) == ((SPIKE, MOTION), ["spike", "motion"])
    assert (fitted.warnings, fitted.reliable) == (["a spike", "it moved"], False)
    assert "AlohaFindings" not in map_of((), (), ()).meta
