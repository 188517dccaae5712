"""Every rule has a case in this folder, in which it fires, and from which turning it off removes it."""

import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from aloha_mri.data.finding import applying
from aloha_mri.errors import ConfigError
from aloha_mri.fourier import to_kspace
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.gadgets.rules import all_rules
from aloha_mri.simulate.phantom import add_noise, coil_maps, head, phantom_kspace
from aloha_mri.simulate.scan import Simulation
from support.processes import cli
from support.scans import run, saved

SUBJECTS = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if not path.stem.startswith("test_"))
CASES = {rule: case for subject in SUBJECTS for rule, case in import_module(f"rules.{subject}").CASES.items()}


def fired(case, skip=()):
    with applying(skip) as silent:
        return {finding.rule for finding in [*case(), *silent] if finding}


def test_every_rule_has_a_case():
    assert CASES.keys() == all_rules().keys()


@pytest.mark.parametrize("rule", CASES)
def test_a_rule_fires_in_its_case_unless_it_is_off(rule):
    assert rule in fired(CASES[rule])
    assert rule not in fired(CASES[rule], {rule})


SPIKE = "spike-outshines-echo"  # which `spike` turns off too


def spiked():
    kspace = phantom_kspace((48, 40), 4)
    kspace[:, 7, 12] += 30 * np.abs(kspace).max()
    return Simulation(kspace[None, :, None, None], np.ones(48, bool))


@pytest.mark.parametrize("chain", ["aloha", "fft", "fft-integer", "aloha-admm"])
def test_a_rule_is_turned_off_in_any_chain_and_the_image_says_so(chain):
    made = spiked()
    (repaired,), (raw,) = (
        run(made.header, made, chain, p).images for p in ({}, {"rules.skip": " Spike,no-noise-scan"})
    )
    assert {SPIKE, "no-noise-scan"} <= set(repaired.rules) and "AlohaRulesSkipped" not in repaired.meta
    assert not {SPIKE, "spike", "no-noise-scan"} & set(raw.rules)
    assert raw.meta["AlohaRulesSkipped"] == ["no-noise-scan", "spike"]
    assert raw.data.min() > 0.5 * raw.data.max() > repaired.data.min()  # the spike outshines the object


def test_a_chain_file_can_do_so_too(tmp_path):
    gadgets = "".join(f'[[gadget]]\nname = "{name}"\n' for name in ("accumulator", "image", "sink"))
    (tmp_path / "own.toml").write_text(f'set.rules.skip = ["spike"]\n{gadgets}')
    assert Library(tmp_path).chain("own").skipped_rules == {"spike"}
    assert Library(tmp_path).chain("own", {"rules.skip": "squeezed"}).skipped_rules == {"squeezed"}


def test_a_misspelt_rule_is_refused_with_the_right_one():
    with pytest.raises(ConfigError, match=r"no rule 'spikes'; give spike"):
        Library().chain("fft", {"rules.skip": "spikes"})


@pytest.mark.parametrize("options", [(), ("--set", "repair.enabled=false"), ("--chain", "fft")])
def test_info_says_what_recon_then_does(options, tmp_path):
    texture = 1 + 0.3 * np.random.default_rng(0).standard_normal((64, 64))
    kspace = add_noise(to_kspace(head((64, 64)) * texture * coil_maps(6, (64, 64))).astype("c8"), 0.003)
    kspace[:, 20] *= 0.3
    kspace[:, 50, 9] += 30 * np.abs(kspace).max()
    path = saved(tmp_path / "a.h5", Simulation(kspace[None, :, None, None], np.ones(64, bool)))
    told = cli("recon", path, "-o", tmp_path / "out.npy", *options).stderr
    facts = json.loads((tmp_path / "out.npy.json").read_text())
    said, explained = (cli("info", path, *options, *more).stdout.decode() for more in ((), ("--explain",)))

    def remarks(text):
        return {
            line for line in text.splitlines() if line.startswith(("warning: ", "note: ")) and "out.npy" not in line
        }

    assert remarks(said) == remarks(told)
    assert ("UNRELIABLE" in said) == (not facts["reliable"])
    assert set(re.findall(r"(?m)^([a-z\d-]+) \(\w+\): ", explained)) == set(facts["findings"])
    assert (SPIKE in facts["findings"]) == ("repair.enabled=false" not in options)
    if not options:
        assert re.search(rf"(?m)^{SPIKE} \(warning\): .*; measured \S+; threshold \S+$", explained)


def test_a_server_lists_and_skips_them_as_recon_does(server, tmp_path):
    np.save(path := tmp_path / "k.npy", spiked().kspace[0, :, 0, 0])
    for options in ((), ("--set", "rules.skip=spike")):
        cli("recon", path, "-o", tmp_path / "here.npy", *options)
        cli("replay", path, "-o", tmp_path / "there.npy", "--server", server.zmq, *options)
        here, there = (
            set(json.loads((tmp_path / f"{at}.npy.json").read_text())["findings"]) for at in ("here", "there")
        )
        assert here == there and (SPIKE in here) == (not options)
