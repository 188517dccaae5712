"""Damage is found and filled, and clean data are left alone."""

import numpy as np
import pytest

from aloha_mri.corrections import repair
from aloha_mri.corrections.motion.lines import find_damaged_lines
from aloha_mri.corrections.spikes.prediction import find_spikes
from aloha_mri.data.finding import MARK, WARNING, applying
from aloha_mri.fourier import nmse, to_image, to_kspace
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Flag, ScanFile
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.phantom import add_noise, head, phantom_kspace
from aloha_mri.simulate.scan import Simulation
from support.damage import (
    COILS,
    EVERY,
    FULL,
    HALF,
    LINE,
    NX,
    NY,
    QUARTER,
    SHIFT_X,
    buffer_of,
    changed,
    repaired,
    spiked,
)
from support.off_grid import simulated
from support.scans import difference, edit, header_with, noise_lines, picture, run

OFF = {"repair.enabled": False}


def recon(kspace, mask=EVERY, chain="aloha", parameters=None, **more):
    simulation = Simulation(kspace.reshape(1, len(kspace), 1, -1, *kspace.shape[-2:]), mask, **more)
    return run(simulation.header, simulation, chain, parameters)


def places_of(judged, rule):
    return [finding.place for finding in judged.findings if finding.rule == rule]


def error(result):
    return nmse(result.pixels, picture(FULL))


@pytest.mark.parametrize(
    ("mask", "lines", "factor"),
    [
        (HALF, [14, 25, 28, 38, 46], SHIFT_X),
        (HALF, [14, 25, 28, 38, 46], 0.3),
        (EVERY, [37, 38, 39, 40, 41], np.exp(2j * np.pi * 4 * np.arange(5, 10) / NY)[:, None]),
    ],
)
def test_lines_at_odds_are_filled_as_if_they_were_missing(mask, lines, factor):
    result = recon(changed(lines, factor), mask)
    assert places_of(result, "damaged-lines") == [f"line {', '.join(map(str, lines))}"]
    without = recon(FULL, mask & ~np.isin(np.arange(NY), lines))
    assert error(result) == pytest.approx(error(without), rel=0.01) and result.images[0].reliable


def test_spikes_cost_only_their_samples():
    result = recon(spiked(FULL, (8, 50), (27, 28), (44, 3)), HALF)
    assert places_of(result, "spike") == ["line 8 sample 50, 27 sample 28, 44 sample 3"]
    assert error(result) < 1.2 * error(recon(FULL, HALF))


@pytest.mark.parametrize(
    ("mask", "places"),
    [
        (QUARTER, [(4, 10)]),
        (QUARTER, [(56, 50)]),
        (HALF, [(24, 5), (40, 59)]),
        (EVERY, [(12, 50), (13, 50), (14, 50)]),
        (HALF, [(31, 36)]),
    ],
    ids=["second line", "last line but one", "twins by chance", "in a column", "beside the echo"],
)
def test_spikes_are_found_wherever_they_are(mask, places):
    buffer = repaired(spiked(FULL, *places), mask)
    assert places_of(buffer, "spike") == ["line " + ", ".join(f"{line} sample {column}" for line, column in places)]
    assert difference(buffer.data[:, 0, 0], FULL * mask[:, None]) < 0.03


def test_a_spike_in_one_coil_is_no_noisy_channel():
    damaged = FULL.copy()
    damaged[1, 4, 13] += 0.4 * np.abs(FULL).max()
    assert [(each.rule, each.place) for each in repaired(damaged).findings] == [("spike", "line 4 sample 13")]


def test_interference_all_along_a_line_costs_that_line():
    damaged = add_noise(FULL * np.outer(np.hanning(NY), np.hanning(NX)), 0.003)
    damaged[:, 6] += 0.07 * np.exp(0.7j * np.arange(NX))
    assert np.flatnonzero(~repaired(damaged).mask[0, 0, :, 0]).tolist() == [6]


@pytest.mark.parametrize(
    ("mask", "lines", "factor"),
    [
        (EVERY, [NY // 2], SHIFT_X),
        (EVERY, [NY // 2], np.exp(2j)),
        (EVERY, [1, 25], SHIFT_X),
        (EVERY, [25, NY - 2], 0.3),
    ],
)
def test_lines_are_found_at_the_echo_and_at_the_rim(mask, lines, factor):
    kept = repaired(changed(lines, factor), mask).mask[0, 0, :, 0]
    assert np.flatnonzero(mask & ~kept).tolist() == lines


def test_a_long_spike_costs_its_line():
    result = recon(spiked(FULL, (12, slice(20, 30))))
    assert places_of(result, "spike") == ["line 12 sample 20"] and result.images[0].meta["AlohaSolver"] == "irls"
    assert error(result) < 1e-4


def test_a_spike_is_removed_before_the_oversampling_spreads_it():
    wide = to_kspace(np.pad(to_image(FULL), ((0, 0), (0, 0), (NX // 2, NX // 2))))
    assert error(recon(spiked(wide, (20, 41)), oversampling=2)) < 1e-6


def test_a_volume_is_repaired_too():
    volume = add_noise(FULL[:4, None, 8:-8, 16:-16] * np.hanning(10)[1:-1, None, None], 0.003)
    damaged = spiked(volume, (2, 10, 5))
    damaged[:, 4, 30] *= 0.2
    result = recon(damaged, EVERY[:48], parameters={"aloha.effort": "fast"})
    assert places_of(result, "spike") == ["line 10 of partition 2 sample 5"]
    assert places_of(result, "damaged-lines") == ["line 30 of partition 4"]
    assert nmse(result.pixels, picture(volume)) < 1e-4


@pytest.mark.parametrize("size", [0.4, 30])
def test_off_keeps_even_a_spike_that_outshines_the_echo(size):
    damaged = changed([20], 0.3)
    damaged[:, 40, 32] += size * np.abs(FULL).max()
    result = recon(damaged, parameters=OFF | {"accumulator.centre_line": NY // 2})
    assert not any("spike" in rule for rule in result.rules) and nmse(result.pixels, picture(damaged)) < 1e-8


@pytest.mark.parametrize("chain", ["aloha", "fft"])
@pytest.mark.parametrize("kind", ["cartesian", "radial", "spiral"])
def test_one_rule_turns_off_the_removal_of_spikes_in_every_chain(kind, chain):
    scan = Simulation(FULL[None, :, None, None], EVERY) if kind == "cartesian" else simulated(kind)[0]
    lines = list(scan)
    data = lines[2].data.copy()
    data[:, -5] = 30 * max(np.abs(line.data).max() for line in lines)
    lines[2], parameters = edit(lines[2], data), {"accumulator.centre_line": NY // 2} if kind == "cartesian" else {}
    removed = run(scan.header, lines, chain, parameters)
    kept = run(scan.header, lines, chain, parameters | {"rules.skip": "spike"})
    assert "spike-outshines-echo" in removed.rules and not any("spike" in rule for rule in kept.rules)
    assert difference(removed.pixels, run(scan.header, scan, chain).pixels) < 0.1
    assert difference(kept.pixels, removed.pixels) > 0.3


def test_a_burst_that_outshines_the_echo_in_its_column_is_no_bright_line():
    damaged = FULL.copy()
    damaged[:, 10] += 30 * np.abs(FULL).max() * np.sinc(np.arange(NX) - 33.5)
    assert places_of(recon(damaged, chain="fft"), "spike-outshines-echo") == ["line 10"]


def test_a_line_at_the_echo_is_repaired_rather_than_left_out():
    result = recon(spiked(FULL, (33, 30), height=30))
    assert places_of(result, "spike") == ["line 33 sample 30"] and "spike-outshines-echo" not in result.rules


def test_the_readouts_are_not_changed():
    simulation = Simulation(spiked(changed([20], 0.3), (8, 50))[None, :, None, None], EVERY)
    lines = list(simulation)
    assert places_of(run(simulation.header, lines), "spike") == ["line 8 sample 50"]
    assert all(np.array_equal(used.data, fresh.data) for used, fresh in zip(lines, simulation, strict=True))


@pytest.mark.parametrize("lines", [np.arange(3, 60, 4), np.arange(30, 35), np.arange(38, NY)])
def test_what_cannot_be_repaired_is_marked(lines):
    damaged = changed(lines, SHIFT_X)
    result = recon(damaged)
    assert not result.images[0].reliable and nmse(result.pixels, picture(damaged)) < 1e-8


def test_a_spike_in_the_reference_lines_is_removed():
    simulation = Simulation(FULL[None, :, None, None], regular_lines(NY, 2, 0)[:, 0])
    block = Simulation(spiked(FULL, (24, 50))[None, :, None, None], np.abs(np.arange(NY) - NY // 2) < 12)
    reference = [edit(line, flags=0, add=[Flag.CALIBRATION]) for line in block]
    header = header_with(simulation.header, {"encoding/parallelImaging/calibrationMode": "separate"})
    result = run(header, [*reference, *simulation])
    assert places_of(result, "reference-spike") == ["line 3 sample 50"] and error(result) < 1e-3


def test_a_chain_that_cannot_fill_keeps_the_lines_and_marks(tmp_path):
    (tmp_path / "plain.toml").write_text('extends = "aloha"\nwithout = ["aloha"]')
    result = recon(changed([20], 0.3), chain=Library(tmp_path).chain("plain"))
    assert places_of(result, "unfilled-lines") == ["line 20"] and not result.images[0].reliable


OUTWARD = np.argsort(np.argsort(np.abs(LINE - NY // 2 + 0.25)))


@pytest.mark.parametrize("time", [LINE / NY, OUTWARD / NY, LINE // 4 / 16, OUTWARD // 8 / 8, LINE % 8 / 8])
@pytest.mark.parametrize(
    "signal",
    [lambda t: np.exp(-3 * t), lambda t: 1 - 2 * np.exp(-2 * t), lambda t: 1 + 3 * np.exp(-(((t - 0.5) / 0.1) ** 2))],
    ids=["echo train", "inversion", "bolus"],
)
def test_contrast_that_changes_is_no_damage(time, signal):
    clean = add_noise(FULL * signal(time)[:, None].astype(np.float32), 0.003)
    result = recon(clean, parameters={"accumulator.centre_line": NY // 2})
    assert not result.warnings and nmse(result.pixels, picture(clean)) < 1e-8


@pytest.mark.parametrize(
    "signal",
    [np.exp(-3.5 * (LINE % 11) / 11) * np.where(LINE % 11, 1, 1.5), np.exp(0.17j * (-1.0) ** ((LINE + 3) // 6))],
    ids=["a train that starts anew", "echoes of alternating phase"],
)
def test_the_steps_of_a_train_are_no_damage(signal):
    assert not repaired(add_noise(FULL * signal[:, None], 0.0003)).warnings


def test_a_centric_step_in_contrast_is_no_move():
    outer = to_kspace(to_image(FULL) * np.random.default_rng(2).choice([-1, 1], NX))
    assert not repaired(np.where(np.abs(LINE - NY // 2)[:, None] > 12, outer, FULL)).warnings


def test_a_peak_that_its_neighbours_predict_is_no_spike():
    """As that of a displaced echo, which has no twin."""
    displaced = add_noise(np.roll(phantom_kspace((NY, NX), COILS, noise=0), 9, axis=2) + 0.3 * FULL, 0.003)
    assert not repaired(displaced, regular_lines(NY, 2, 0)[:, 0]).warnings


def test_an_echo_that_moves_from_frame_to_frame_is_no_spike():
    """In a nearly uniform object it is narrow, and stands far above the lines that are measured around it."""
    narrow = to_kspace(1 + 0.3 * head((NY, NX)))[None]
    frames = np.stack([0.8**frame * np.roll(narrow, (1, 4 + 5 * frame), (1, 2)) for frame in range(3)], axis=1)
    mask = np.broadcast_to((LINE % 3 == 0)[:, None], frames.shape[1:])
    assert not find_spikes(add_noise(frames, 0.003) * mask, mask, volume=False)


@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_the_displaced_echo_of_an_object_that_fills_the_image_is_no_spike(noise):
    wide = np.pad(head((3 * NY, NX))[NY:-NY], [(0, 0), (NX // 2, NX // 2)])
    for shift in np.linspace(-10, 10, 30):
        turned = wide * np.exp(2j * np.pi * shift * np.linspace(0, 1, 2 * NX))
        kspace = add_noise(np.roll(to_kspace(turned), 1, axis=0)[None, None], noise)
        assert not find_spikes(kspace, np.ones(kspace.shape[1:], bool), volume=False)


@pytest.mark.parametrize("shift", [(0, 1.5), (0, 4.9), (1, -3.1)])
def test_the_peaks_of_a_grid_phantom_with_a_displaced_echo_are_no_spikes(shift):
    y, x = np.indices((NY, NX)) / NY - 0.5
    grid = (np.hypot(5 * y % 1 - 0.5, 5 * x % 1 - 0.5) < 0.3) & (np.abs(x) < 0.4)
    kspace = add_noise(to_kspace(grid * np.exp(2j * np.pi * (shift[0] * y + shift[1] * x)))[None], 0.003)
    assert not repaired(kspace).warnings


@pytest.mark.parametrize(
    ("line", "columns", "height"), [(34, slice(41, 42), 3), (31, slice(44, 47), 2), (33, slice(27, 28), 30)]
)
def test_a_spike_near_the_echo_is_found_though_it_outshines_it(line, columns, height):
    damaged = FULL.copy()
    damaged[:, line, columns] += height * np.abs(FULL).max()
    (spike,) = find_spikes(damaged[:, None], np.ones((1, NY, NX), bool), volume=False)
    assert (spike.line, spike.columns) == (line, columns)


def test_a_uniform_object_is_no_spike():
    assert not repaired(add_noise(to_kspace(np.ones((4, NY, NX))), 0.003)).warnings


@pytest.mark.parametrize(("step", "full_centre"), [(2, 0), (4, 24)])
def test_a_dropout_shows_where_gaps_make_lines_fit_poorly(real_data, step, full_centre):
    kspace = np.load(real_data / "cases" / "brain-4ch-regular-r4.npz")["kspace"]
    mask = np.broadcast_to(regular_lines(256, step, full_centre), (1, 256, 256))
    (damage,) = find_damaged_lines(changed([132], 0.3, kspace)[:, None] * mask, mask, slice(0, 256))
    assert damage.lines == (132,)


def test_the_nulls_of_a_volume_are_no_damage():
    cuts = [phantom_kspace((48, 40), 4, z=z, seed=at) for at, z in enumerate(np.linspace(-1, 1, 16))]
    assert not recon(to_kspace(np.stack(cuts, axis=1), (1,)), EVERY[:48]).warnings


def test_a_noisy_channel_is_named_and_weighted_down():
    noisy = FULL.copy()
    noisy[2] = add_noise(FULL[2], 0.3, seed=1)
    result = recon(noisy)
    assert places_of(result, "noisy-channel") == ["channel 2 (counted from 0)"]
    assert nmse(result.pixels, picture(np.delete(FULL, 2, axis=0))) < 0.003 < 0.1 * error(recon(noisy, parameters=OFF))

    simulation = Simulation(noisy[None, :, None, None], EVERY)
    noise = noise_lines(next(iter(simulation)), np.diag(np.where(np.arange(COILS) == 2, 0.3, 0.003)))
    whitened = run(simulation.header, [*noise, *simulation])
    assert "noise scan shows channel 2 " in whitened.warnings and "noisy-channel" not in whitened.rules


def test_fine_detail_next_to_one_coil_is_not_its_noise():
    detail = np.zeros((NY, NX))
    detail[20:44, 8:16] = 3 * np.random.default_rng(1).standard_normal((24, 8))
    smooth = add_noise(FULL * np.outer(np.hanning(NY), np.hanning(NX)) ** 2, 0.003)
    smooth[3] += to_kspace(detail)
    assert not recon(smooth).warnings


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_dead_channel_is_named_but_a_strong_one_is_not(noise):
    faulty = FULL.copy()
    faulty[4], faulty[1] = add_noise(0 * FULL[4], noise), 10 * FULL[1]
    warned = [(each.rule, each.place) for each in recon(faulty).findings if each.severity in (WARNING, MARK)]
    assert warned == [("dead-channel", "channel 4 (counted from 0)")]


def test_its_failure_costs_no_image(monkeypatch, caplog):
    monkeypatch.setattr(repair, "find_spikes", lambda *_: 1 / 0)
    result = recon(FULL)
    assert "check for damaged samples failed" in result.warnings and error(result) < 1e-8
    assert "ZeroDivisionError" in caplog.text and "repair.py" in caplog.text and "division by zero" not in caplog.text


def test_a_channels_weight_passes_to_later_frames():
    noisy = FULL.copy()
    noisy[2] = add_noise(FULL[2], 0.3, seed=1)
    _, weights = repair.repair(buffer_of(noisy), {}, fills_gaps=True, in_place=False)
    later, kept = repair.repair(buffer_of(FULL), weights, fills_gaps=True, in_place=False)
    assert kept == weights and list(weights) == [2]
    assert difference(later.data[2], weights[2] * FULL[2]) < 1e-6


@pytest.mark.parametrize(("rule", "damaged"), [("spike", spiked(FULL, (8, 50))), ("damaged-lines", changed([20], 0.3))])
def test_a_rule_that_is_off_neither_warns_nor_acts(rule, damaged):
    with applying({rule}):
        buffer = repaired(damaged)
    assert not buffer.findings and buffer.mask.all() and np.array_equal(buffer.data[:, 0, 0], damaged)


@pytest.mark.parametrize("mask", [EVERY, HALF, QUARTER, regular_lines(NY, 2, 0)[:, 0]])
def test_a_clean_scan_lists_nothing(mask):
    with applying() as silent:
        assert not repaired(FULL, mask).findings and not silent


@pytest.mark.parametrize("name", ["moved_head_1", "moved_head_2"])
def test_real_motion_is_marked(real_data, name):
    with ScanFile(real_data / "faults" / f"{name}.mrd") as file:
        result = run(file.header, file)
    assert not result.images[0].reliable and "motion" in result.rules
