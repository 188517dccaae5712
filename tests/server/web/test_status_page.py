import io
import json
import threading
import zipfile

import numpy as np
import pydicom
import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver import Keys

from aloha_mri.client import Client
from aloha_mri.simulate.masks import kt_lines
from support.browser import headless_chromium
from support.plugin import python_path
from support.processes import wait_for
from support.scans import header_with, scan

MARKUP = "<img src=x onerror=document.title=1>"
SHADES = """const canvas = document.getElementById(arguments[0]);
return [...canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.filter((_, i) => i % 4 == 0)]"""

OVERFLOWING = """return [...document.querySelectorAll("html, main, aside, figure, figcaption, header")]
.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.tagName)"""

HELD_WORKER = """import os, sys, time
while "aloha_mri.server.workers.main" in sys.orig_argv and os.path.exists(__file__):
    time.sleep(0.02)"""


@pytest.fixture
def browser():
    with headless_chromium() or pytest.skip("needs chromium and chromedriver") as driver:
        yield driver


def test_the_page_in_a_browser(browser, own_server, tmp_path):
    server = own_server(ALOHA_MRI_HTTP_TOKEN="sesame")

    def element(name):
        return browser.find_element("id", name)

    def shows(canvas, pixels):
        shades = browser.execute_script(SHADES, canvas)
        expected = np.minimum(pixels.ravel() / np.percentile(pixels, 99.5), 1) * 255
        return len(shades) == pixels.size and abs(shades - expected).max() <= 1

    browser.get(server.addresses["http"])
    wait_for(element("token").is_displayed)
    element("token").send_keys("sesame", Keys.ENTER)
    wait_for(lambda: element("state").text == "ready")
    assert "CPU" in element("workers").text

    series = scan(slices=2, frames=3, mask=kt_lines(3, 48, 2).reshape(3, 1, 48))
    changes = {"measurementInformation/protocolName": MARKUP, "subjectInformation/patientName": "PATIENT^SECRET"}
    images = list(Client(server.zmq).stream(header_with(series.header, changes), series))
    wait_for(lambda: shows("image", images[-1].data))
    assert shows("sampling", np.repeat(series.mask[2, 0], 40) * 1.0)
    wait_for(lambda: int(element("zero-filled").get_attribute("width")) == 40)
    assert element("zero-filled").is_displayed() and not shows("zero-filled", images[-1].data)
    assert float(element("estimate").text.split()[-1]) == images[-1].error_estimate
    assert (element("title").text, browser.title) == (MARKUP, "aloha-mri")
    assert "SECRET" not in browser.page_source

    element("slice").send_keys(Keys.HOME)
    element("frame").send_keys(Keys.LEFT)
    wait_for(lambda: shows("image", images[1].data))
    element("window").send_keys(Keys.HOME)
    assert not shows("image", images[1].data)
    element("reset").click()
    assert shows("image", images[1].data)

    element("follow").click()
    with pytest.warns(UserWarning):
        list(Client(server.zmq).stream(scan().header, scan(acceleration=2), chain="fft"))
    wait_for(lambda: element("unreliable").is_displayed() and "zero-filled" in element("messages").text)
    wait_for(lambda: browser.find_element("css selector", "#scans .pill").text == "UNRELIABLE")

    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    element("format").send_keys("DICOM")
    element("download").find_element("tag name", "button").click()
    with zipfile.ZipFile(*wait_for(lambda: list(tmp_path.glob("*-dicom.zip")))) as packed:
        assert "UNRELIABLE" in pydicom.dcmread(packed.open("dicom/000-00001.dcm")).ImageComments

    phone = {"width": 420, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script(OVERFLOWING) == []
    list(Client(server.zmq).stream(scan().header, scan()))
    wait_for(lambda: not element("unreliable").is_displayed() and element("image").is_displayed())
    assert not element("sampling").is_displayed()
    assert [entry for entry in browser.get_log("browser") if "401" not in entry["message"]] == []
    server.stop()
    wait_for(lambda: element("state").text == "offline")


def test_with_no_token_a_download_does_not_name_the_patient(server, client):
    sent = client.stream(header_with(scan().header, {"subjectInformation/patientName": "SECRET"}), scan())
    list(sent)
    assert [server.get(f"/api/scans/{sent.id}/download/{kind}")[0] for kind in ("dicom", "ismrmrd")] == [404, 404]
    with zipfile.ZipFile(io.BytesIO(server.get(f"/api/scans/{sent.id}/download/nifti")[1])) as packed:
        assert packed.namelist() == ["images.json", "images.nii.gz"]
        assert b"SECRET" not in packed.read("images.json")


def test_readiness_metrics_and_json_logs(own_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HELD_WORKER)
    server = own_server("--log-format=json", PYTHONPATH=python_path(tmp_path))
    assert (server.get("/healthz")[0], server.get("/readyz")) == (200, (503, b"warming up\n"))
    (tmp_path / "sitecustomize.py").unlink()
    sent = Client(server.ready().zmq).stream(scan().header, scan(acceleration=2))
    list(sent)
    wait_for(lambda: b"aloha_last_image_seconds_count 1" in server.get("/metrics")[1])
    families = text_string_to_metric_families(server.get("/metrics")[1].decode())
    values = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert all(name.startswith("aloha_") for name, *_ in values)
    assert (values["aloha_scans_total", "done"], values["aloha_readouts_total",], values["aloha_queue_depth",]) == (
        1,
        24,
        0,
    )
    assert values["aloha_gadget_seconds_total", "aloha"] > values["aloha_gadget_seconds_total", "sink"] > 0

    hold = threading.Event()
    with Client(server.zmq).stream(scan().header, iter(lambda: hold.wait(200), True)):
        server.process.terminate()
        wait_for(lambda: server.get("/readyz") == (503, b"draining\n"))
        hold.set()
    assert server.process.wait(60) == 0
    lines = [json.loads(line) for line in server.log.read_text().splitlines()]
    assert [line["message"][:5] for line in lines if line["scan"] == sent.id] == ["opene", "done:"]
    assert any("device cpu" in line["message"] or "device cuda" in line["message"] for line in lines)
