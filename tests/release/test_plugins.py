"""What a plug-in of a past release could see and do. `plugin/` is installed as one.

seen-0.2.0.json is what its spy saw in that release, before each gadget of the default chain. Never record it again.
"""

import json
import math
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from aloha_mri.client import Client
from aloha_mri.gadgets import Gadget, Kind, KSpace, ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Acquisition, Flag, Image, Notice, Waveform
from aloha_mri.mrd.layout import WAVEFORM_HEAD, new_head
from aloha_mri.server.workers.pool import Pool
from aloha_mri.simulate.epi import EpiSimulation
from aloha_mri.simulate.noncartesian import NonCartesianSimulation
from aloha_mri.solver import Options, complete, plan
from support.plugin import python_path
from support.scans import assert_same_images, difference, edit, noise_lines, run, scan

PLUGIN, SEEN = Path(__file__).parent / "plugin", Path(__file__).parent / "seen-0.2.0.json"
GADGETS = (
    *("select", "readout", "accumulator", "noise", "repair", "oversampling", "compress", "epi", "aloha"),
    *("partial-fourier", "image", "sink"),
)
KINDS = "cartesian", "epi", "radial", "volume"
KSPACE_FIELDS = (
    *("data", "mask", "extent", "frames", "fov", "recon", "reference", "averages", "noise", "completed", "meta"),
    *("warnings", "reliable", "given_up", "trains", "samples", "unfilled"),
)
CONTEXT_FIELDS = (
    *("header", "id", "executor", "buffer_bytes", "scratch", "noise_store", "publish", "previews", "phase_wanted"),
    *("numbering", "check_cancelled", "add_time", "keeps_damage", "fills_gaps", "fill_again", "crop_wanted"),
    "in_place",
)


@cache
def simulated(kind):
    """Header and messages. The Cartesian scan has noise lines, a waveform, a dummy line, discards and a spike."""
    if kind == "cartesian":
        made = scan((24, 40), 2, slices=2, acceleration=1.5, oversampling=2)
        first, *lines = made
        spiked = lines[-3].data + 0.5 * abs(made.kspace).max() * (np.arange(40) == 5)
        lines[-3] = edit(lines[-3], spiked)
        lines[2] = edit(lines[2], np.pad(lines[2].data, [(0, 0), (2, 0)], "edge"), discard_pre=2, center_sample=22)
        pulse = Waveform(new_head(WAVEFORM_HEAD, channels=1, number_of_samples=4), np.arange(4, dtype="u4")[None])
        noise = noise_lines(first, 0.002 * (np.diag([1, 1.5]) + 0.2), 4)
        return made.header, [*noise, pulse, edit(first, add=[Flag.DUMMY]), first, *lines]
    made = {
        "epi": lambda: EpiSimulation((20, 20), 2),
        "radial": lambda: NonCartesianSimulation("radial", (20, 20), 2, acceleration=1.5),
        "volume": lambda: scan((16, 4), 2, partitions=12, mask=np.add.outer(range(12), range(16)) % 5 != 0),
        "full": lambda: scan((16, 16), 2, slices=2),
        "gaps": lambda: scan((24, 32), 2, mask=np.arange(24) % 8 != 1),
        "half": lambda: scan((24, 16), 2, mask=np.arange(24) > 7),
        "frames": lambda: scan((16, 16), 2, frames=2, mask=[[np.arange(16) % 4 != 1], [np.ones(16, bool)]]),
    }[kind]()
    return made.header, list(made)


@cache
def plain(kind, **parameters):
    return run(*simulated(kind), parameters=parameters)


def chain_file(folder, *gadgets, extends="aloha"):
    tables = ("[[gadget]]\n" + "".join(f'{key} = "{value}"\n' for key, value in each.items()) for each in gadgets)
    (folder / "site.toml").write_text(f'extends = "{extends}"\n' + "".join(tables))


@pytest.fixture
def through(tmp_path, monkeypatch):
    """Runs a scan with one of the plug-in's gadgets in the chain. `behaviour` is the `run` of `own` and `wanting`."""
    monkeypatch.syspath_prepend(PLUGIN)

    def go(kind, before, behaviour=None, parameters=None, extends="aloha", name="own", **given):
        monkeypatch.setattr(import_module("released"), "behaviour", behaviour)
        chain_file(tmp_path, {"name": name, "before": before, **given}, extends=extends)
        return run(*simulated(kind), Library(tmp_path).chain("site", parameters))

    return go


def each(kind, change):
    """A `run` that changes the messages of one type. It drops those for which it gets None."""

    def behaviour(messages, scan):
        changed = (change(message) if isinstance(message, kind) else message for message in messages)
        return (message for message in changed if message is not None)

    return behaviour


def keeping(buffers):
    return each(KSpace, lambda buffer: buffers.append(buffer) or buffer)


def assert_as_then(now, then, where=()):
    """Only the meta may have gained entries."""
    if isinstance(then, dict):
        assert now.keys() >= then.keys() if where[-1] == "meta" else now.keys() == then.keys(), where
        for key, value in then.items():
            assert_as_then(now[key], value, (*where, key))
    elif where[-1] == "figures":
        is_solved = where[1] == "sink"  # the solver may improve
        assert now == pytest.approx(then, abs=(2e-3 if is_solved else 3e-4) * then[0]), where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_as_then(*pair, (*where, index))
    else:
        assert math.isclose(now, then, rel_tol=1e-4) if isinstance(then, float) else now == then, where


def assert_saw_the_same(log, kind, before):
    assert_as_then(json.loads(log.read_text()), json.loads(SEEN.read_text())[f"{kind} {before}"], (kind, before))


@pytest.mark.parametrize("before", GADGETS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_gadget_sees_what_it_saw_and_changes_nothing_by_looking(through, tmp_path, kind, before):
    result = through(kind, before, name="spy", log=tmp_path / "seen.json")
    assert_saw_the_same(tmp_path / "seen.json", kind, before)
    assert_same_images(result.images, plain(kind).images)
    assert result.notices == plain(kind).notices


@pytest.mark.parametrize("before", GADGETS[:3])
def test_readouts_can_be_changed(through, before):
    doubled = each(Acquisition, lambda line: Acquisition(line.head, 2 * line.data, line.trajectory))
    for kind in ("full", "radial"):
        images = through(kind, before, doubled).images
        assert_same_images([image.with_data(image.data / 2) for image in images], plain(kind).images)


@pytest.mark.parametrize("before", GADGETS[:3])
def test_readouts_can_be_dropped_and_relabelled(through, before):
    second = each(Acquisition, lambda line: edit(line, slice=0) if line.counter("slice") else None)
    (image,) = through("full", before, second).images
    assert image.counters["slice"] == 0 and difference(image.data, plain("full").images[1].data) < 1e-4


def test_noise_lines_can_be_dropped_after_the_accumulator(through):
    assert {image.meta["AlohaWhitened"] for image in plain("cartesian").images} == {"true"}
    images = through("cartesian", "noise", each(Acquisition, lambda line: None)).images
    assert {image.meta["AlohaWhitened"] for image in images} == {"false"}


def test_notices_pass_by_and_can_be_added(through):
    louder = each(Notice, lambda notice: Notice(notice.text.upper(), "warning"))
    assert "NOT WHITENED" in through("full", "image", louder).warnings


@pytest.mark.parametrize("before", ["noise", "aloha", "image"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_buffer_can_be_built_again_from_its_fields(through, kind, before):
    def rebuilt(buffer):
        frames = (type(f)(f.head, f.wanted, f.warnings, f.reliable, f.error) for f in buffer.frames)
        buffer = KSpace(*(tuple(frames) if name == "frames" else getattr(buffer, name) for name in KSPACE_FIELDS))
        for name in KSPACE_FIELDS:
            buffer = replace(buffer, **{name: getattr(buffer, name)})
        return buffer

    result = through(kind, before, each(KSpace, rebuilt))
    assert_same_images(result.images, plain(kind).images)
    assert result.warnings == plain(kind).warnings


def test_each_field_of_a_buffer_can_be_replaced(through):
    buffers = []
    for kind in ("epi", "radial", "full"):
        through(kind, "aloha", keeping(buffers))
    epi, radial, _, full = buffers
    others = {name: getattr(epi, name) for name in KSPACE_FIELDS} | {
        "reference": epi.data[:, 0],
        "averages": 2.0,
        "completed": True,
        "warnings": ("a", "b"),
        "reliable": False,
        "given_up": True,
        "unfilled": epi,
    }
    for name, value in others.items():
        old, value = (radial, None) if name == "samples" else (full, value)
        assert getattr(old, name) is not value
        new = replace(old, **{name: value})
        for field in KSPACE_FIELDS:
            got, wanted = getattr(new, field), value if field == name else getattr(old, field)
            assert got is wanted or got == wanted, (name, field)
    assert replace(full, samples=radial.samples).samples.planes == radial.samples.planes


def test_a_context_can_be_built_from_its_fields_and_each_can_be_replaced():
    values = {name: object() for name in CONTEXT_FIELDS}
    built, bare = ScanContext(*values.values()), ScanContext(simulated("full")[0])
    for name, value in values.items():
        assert getattr(built, name) is getattr(replace(bare, **{name: value}), name) is value
        assert getattr(replace(built), name) is value


def test_kspace_can_be_changed_and_a_new_gap_is_filled(through):
    def thinned(buffer):
        mask = buffer.mask & (np.arange(16) != 3)[:, None]
        return replace(buffer, data=2 * buffer.data * mask, mask=mask)

    for image, whole in zip(through("full", "aloha", each(KSpace, thinned)).images, plain("full").images, strict=True):
        assert (image.meta["AlohaSolver"], whole.meta["AlohaSolver"]) == ("irls", "none")
        assert difference(image.data, 2 * whole.data) < 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_coils_can_be_mixed_before_the_solver(through, kind):
    result = through(kind, "aloha", each(KSpace, lambda b: b.mixed(1j * np.eye(len(b.data))[::-1]).noted(Mixed=1)))
    assert result.warnings == plain(kind).warnings
    for image, unmixed in zip(result.images, plain(kind).images, strict=True):
        assert (image.meta["AlohaSolver"], image.meta["Mixed"]) == ("irls", "1")
        assert difference(image.data, unmixed.data) < 1e-2


def test_a_radial_buffer_whose_data_alone_are_changed_stays_gridded(through):
    (image,) = through("radial", "aloha", each(KSpace, lambda b: replace(b, data=2 * b.data))).images
    assert image.meta["AlohaSolver"] == "none" and any("gridded" in text for text in image.warnings)
    assert difference(image.data, 2 * run(*simulated("radial"), "fft").pixels) < 1e-4


@pytest.mark.parametrize(
    ("change", "verdicts"),
    [
        (lambda b: b.warned("odd"), [(True, ["odd"])] * 2),
        (lambda b: b.warned("odd", reliable=False), [(False, ["odd"])] * 2),
        (lambda b: replace(b, warnings=("odd",), reliable=False), [(False, ["odd"])] * 2),
        (lambda b: replace(b.warned("odd", reliable=False), warnings=(), reliable=True), [(True, [])] * 2),
        (lambda b: b.doubted([["odd"], []]), [(False, ["odd"]), (True, [])]),
        (lambda b: b.with_frames([b.frames[0], b.frames[1].warned("odd")]), [(True, []), (True, ["odd"])]),
        (
            lambda b: replace(b, frames=(replace(b.frames[0], warnings=("odd",), reliable=False), b.frames[1])),
            [(False, ["odd"]), (True, [])],
        ),
        (lambda b: b.zero_filled("odd"), [(False, ["odd"]), (True, [])]),
    ],
)
def test_warnings_and_marks_reach_the_images_that_they_were_given_for(through, change, verdicts):
    def behaviour(buffer):
        changed = change(buffer)
        return changed if changed.given_up else replace(changed, completed=True)

    images = through("frames", "image", each(KSpace, behaviour), {"accumulator.frames": "joint"}, "fft").images
    assert [(image.reliable, image.warnings) for image in images] == verdicts


def test_a_gadget_can_ask_for_the_phase(through):
    def behaviour(messages, scan):
        assert scan.phase_wanted and scan.fills_gaps and not (scan.keeps_damage or scan.in_place)
        return keeping(asked)(messages, scan)

    asked, complex_ones, usual = [], [], []
    through("half", "image", behaviour, name="wanting", what="phase")
    through("half", "image", keeping(complex_ones), {"image.output": "complex"})
    through("half", "image", keeping(usual))
    assert difference(asked[0].data, complex_ones[0].data) < 1e-4 < difference(asked[0].data, usual[0].data)


def test_a_gadget_can_ask_for_damage_to_be_kept(through):
    def seen(what):
        def spiked(messages, scan):
            assert scan.keeps_damage == (what == "damage")
            spike = each(Acquisition, lambda line: edit(line, line.data + 1e3 * at(line)))
            return spike(messages, scan)

        return through("full", "accumulator", spiked, extends="fft", name="wanting", what=what).images[0].data.max()

    def at(line):
        return (np.arange(16) == 2) * (line.counter("kspace_encode_step_1") == 3)

    assert seen("damage") > 10 * seen("nothing")


def test_a_gadget_can_ask_for_replicas_and_fill_them(through):
    def again(messages, scan):
        for message in messages:
            if isinstance(message, KSpace):
                assert message.completed and message.unfilled.has_gaps
                (replica,) = (each for each in scan.fill_again(iter([message.unfilled])) if isinstance(each, KSpace))
                differences.append(difference(replica.data, message.data))
            yield message

    differences = []
    through("gaps", "image", again, name="wanting", what="replicas")
    assert differences == [pytest.approx(0, abs=1e-4)]


@pytest.mark.parametrize("before", ["partial-fourier", "image"])
@pytest.mark.parametrize("kind", ["gaps", "radial"])
def test_replicas_pass_a_gadget_between_the_solver_and_the_image(through, kind, before):
    maps, buffers = {"image.output": "noise", "image.replicas": 4}, []
    doubled = each(KSpace, lambda buffer: buffers.append(buffer) or replace(buffer, data=2 * buffer.data))
    images = through(kind, before, doubled, maps).images
    assert_same_images([image.with_data(image.data / 2) for image in images], plain(kind, **maps).images)
    assert len(buffers) == 5 * len(images) and sum(buffer.unfilled is not None for buffer in buffers) == len(images)


def test_a_gadget_can_have_its_own_jobs_solved(through):
    def solving(messages, scan):
        assert scan.executor.capacity >= 1
        for message in messages:
            if isinstance(message, KSpace):
                kspace, mask = message.data[:, 0, 0], message.mask[0, 0]
                work = plan(kspace, mask, Options())
                filled = work.assemble(scan.executor.submit(job).result().result for job in work.jobs()).kspace
                assert difference(filled, complete(kspace, mask)) < 1e-4
                message = replace(message, data=filled[:, None, None], completed=True)
            yield message

    images = through("cartesian", "aloha", solving).images
    for image, ours in zip(images, plain("cartesian").images, strict=True):
        assert (image.reliable, image.meta["AlohaSolver"]) == (True, "none")
        assert difference(image.data, ours.data) < 0.05


def test_a_servers_gadgets_see_the_same_and_its_workers_solve_their_jobs(own_server, tmp_path):
    spies = ({"name": "spy", "before": before, "log": tmp_path / before} for before in GADGETS)
    chain_file(tmp_path, *spies, {"name": "solving", "before": "sink"})
    server = own_server(fresh=True, PYTHONPATH=python_path(PLUGIN), ALOHA_MRI_CHAIN_DIR=str(tmp_path))
    for kind in KINDS:
        images = list(Client(server.zmq, on_notice=lambda notice: None).stream(*simulated(kind), chain="site"))
        assert_same_images(images, plain(kind).images)
        assert all(float(image.meta["Difference"]) < 1e-4 for image in images)
        for before in GADGETS:
            assert_saw_the_same(tmp_path / before, kind, before)


class FirstFrameOnly(Gadget):
    takes = (Kind.KSPACE,)

    def run(self, messages, scan):
        assert scan.executor.job_bytes is None
        for message in messages:
            if isinstance(message, KSpace):
                (frame,) = message.frames
                head, wanted = frame
                assert frame[0] is head and wanted
                message = replace(message, frames=(frame._replace(wanted=not head["idx"]["slice"]),))
            yield message


def test_a_frame_is_still_a_named_pair():
    made, plain = scan((16, 16), 2, slices=2), Library().chain("fft")
    at = [name for name, _ in plain.steps].index("image")
    steps, gadgets = list(plain.steps), list(plain.gadgets)
    steps.insert(at, ("own", {}))
    gadgets.insert(at, FirstFrameOnly())
    chain = Chain("own", steps, gadgets, plain.gives)
    images = [result for result in chain.run(made, ScanContext(made.header)) if isinstance(result, Image)]
    assert [int(image.head["slice"]) for image in images] == [0]


def test_a_servers_executor_still_names_a_size_for_jobs():
    assert Pool([], 1).lease().job_bytes is None
