import numpy as np
import pytest
from rules.noise import DEPENDENCY

from aloha_mri.corrections.noise_store import NoiseRecord, NoiseStore
from aloha_mri.mrd import parse_header
from support.scans import difference, edit, header_with, noise_lines, run, scan, truth

ROOT = np.array([[3, 0, 0, 0], [1j, 2, 0, 0], [0, 0.5, 1, 0], [0.2, 0, 0.3j, 0.4]])
KSPACE = {"image.output": "kspace"}
BANDWIDTH = "acquisitionSystemInformation/relativeReceiverNoiseBandwidth"


def with_coil_names(header, names):
    labels = "".join(f"<coilLabel><coilName>{name}</coilName></coilLabel>" for name in names)
    return parse_header(header.xml.replace("</receiverChannels>", "</receiverChannels>" + labels))


@pytest.mark.parametrize("dwell", [5, 20])
def test_whitened_noise_has_unit_variance_in_each_part_at_any_dwell_time(dwell):
    clean = scan((64, 128))
    lines = list(clean)
    pure_noise = noise_lines(lines[0], ROOT * np.sqrt(5 / dwell), 64, seed=1)
    data = [edit(line, noise.data, sample_time_us=dwell) for line, noise in zip(lines, pure_noise, strict=True)]
    header = header_with(clean.header, {BANDWIDTH: 1})
    kspace = run(header, [*noise_lines(lines[0], ROOT, 64), *data], parameters=KSPACE).pixels
    np.testing.assert_allclose(np.cov(kspace.reshape(4, -1)), 2 * np.eye(4), atol=0.12)


def test_noise_in_mid_scan_or_with_a_dead_coil():
    clean = scan()
    lines = list(clean)
    noise = noise_lines(lines[0], ROOT * [[1], [1], [1], [0]])
    first, middle = (run(clean.header, order).pixels for order in ([*noise, *lines], [*lines[:9], *noise, *lines[9:]]))
    assert np.isfinite(first).all()
    assert difference(middle, first) < 1e-6


@pytest.mark.parametrize(("root", "cause"), [(ROOT[:2, :2], "2 coils and the data 4"), (0 * ROOT, "zero")])
def test_useless_noise_leaves_the_data_alone_and_says_so(root, cause):
    clean = scan()
    result = run(clean.header, [*noise_lines(next(iter(clean)), root), *clean])
    assert "bad-noise-scan" in result.rules and cause in result.warnings
    assert difference(result.pixels, truth(clean)) < 1e-5


def test_an_earlier_noise_scan_is_found_by_id_and_reordered_by_coil_name(tmp_path):
    clean, store = scan(), NoiseStore(tmp_path / "noise")
    noise = noise_lines(next(iter(clean)), ROOT)
    earlier = with_coil_names(header_with(clean.header, {"measurementInformation/measurementID": "../17"}), "dcba")
    stored = run(earlier, [edit(line, line.data[::-1]) for line in noise], noise_store=store)
    assert (stored.images, stored.warnings) == ([], "")
    assert [path.parent for path in tmp_path.rglob("*.json")] == [store.folder]

    later = with_coil_names(header_with(clean.header, DEPENDENCY), "abcd")
    assert difference(run(later, clean, noise_store=store).pixels, run(later, [*noise, *clean]).pixels) < 1e-5
    assert "missing-noise-scan" in run(later, clean, noise_store=NoiseStore(store.folder, "another owner")).rules


def test_the_store_is_bounded(tmp_path):
    store = NoiseStore(tmp_path, capacity=2)
    for name in "abc":
        store.save(name, NoiseRecord(np.eye(2, dtype=complex), 5, 100, ()))
    assert len(list(tmp_path.iterdir())) == 2
    assert store.load("c").samples == 100
