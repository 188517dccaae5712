"""Whole buffers of each encoding: completing them, sending them, and what plug-ins may do with them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from aloha_mri.data.finding import applying
from aloha_mri.imaging.completing import complete_buffer
from aloha_mri.solver import Completion, Options, solve
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.irls.trajectories import CONTRADICTED, FAR_TOO_LARGE
from aloha_mri.solver.quality.error import ErrorEstimate
from support.buffers import cartesian, radial

QUICK = Options(effort="fast", filter_size=(3, 3))


def epi(shots=1):
    return replace(cartesian(), encoding=EchoTrain.of(np.arange(32) // 2 % (2 * shots)))


def solved(buffer, solver=solve, in_place=False):
    (done,) = complete_buffer(buffer, QUICK, lambda jobs: map(solver, jobs), in_place)
    return done


def rules(buffer):
    return {finding.rule for finding in buffer.findings if finding.rule}


@pytest.mark.parametrize("make", [cartesian, epi, radial])
def test_a_buffer_is_completed_alike_in_place_and_after_pickling(make):
    buffer = make()
    before, sent = buffer.data.copy(), pickle.loads(pickle.dumps(buffer))
    done = solved(buffer)
    assert done.completed and not np.array_equal(done.data, before) and np.array_equal(buffer.data, before)
    assert solved(sent, in_place=True).data is sent.data
    np.testing.assert_array_equal(sent.data, done.data)


def test_a_dry_run_gives_the_findings_of_the_sampling_and_leaves_the_data():
    buffer = cartesian().mixed(np.eye(1, 4))
    before = buffer.data.copy()
    (planned,) = complete_buffer(buffer, QUICK, None, in_place=True)
    assert planned.completed and not planned.reliable and rules(planned) == {"one-coil-folds"}
    np.testing.assert_array_equal(planned.data, before)


def test_the_jobs_of_a_stack_are_drawn_one_by_one_from_a_single_stream():
    streams = []

    def solver(jobs):
        streams.append(0)
        for job in jobs:
            streams[-1] += 1
            yield solve(job)

    (done,) = complete_buffer(radial(partitions=4), QUICK, solver, in_place=True)
    assert streams == [4] and done.frames[0].error > 0


@pytest.mark.parametrize(("make", "reuses"), [(cartesian, True), (epi, True), (lambda: epi(2), False), (radial, False)])
def test_a_job_says_whether_it_can_reuse_a_calibration(make, reuses):
    buffer = make()
    (work,) = buffer.encoding.plans(buffer.data, buffer.mask, buffer.extent, None, QUICK)
    (job,) = work.jobs()
    assert (job.calibration_key is not None) == reuses


def test_a_rule_is_off_even_if_another_process_has_fired_it():
    both = CONTRADICTED.fire() + FAR_TOO_LARGE.fire()

    def elsewhere(job):
        result = solve(job)
        return replace(result, reports=(replace(result.reports[0], findings=both),))

    assert rules(solved(radial(), elsewhere)) & {each.rule for each in both} == {"trajectory-misfit"}
    with applying({"trajectory-misfit"}):
        assert rules(solved(radial(), elsewhere)) & {each.rule for each in both} == {"object-too-large"}


def test_samples_and_trains_can_still_be_read_and_replaced():
    spokes, echoes = radial(), epi()
    assert (spokes.trains, echoes.samples, cartesian().samples, cartesian().trains) == (None,) * 4
    np.testing.assert_array_equal(spokes.samples.gridded(1, spokes.data.shape[2:]), spokes.data)
    assert spokes.samples.are_behind(spokes.data) and not spokes.samples.are_behind(1.01 * spokes.data)
    doubled = spokes.samples.mixed(2 * np.eye(2))
    assert replace(spokes, samples=doubled.behind(2 * spokes.data)).samples is doubled
    assert replace(spokes, samples=None).samples is None and replace(spokes, trains=None).samples is spokes.samples
    assert replace(echoes, trains=None).trains is None and replace(echoes, samples=None).trains is echoes.trains
    trains = replace(echoes, trains=echoes.trains._replace(groups=None, copies=4)).trains
    assert (trains.groups, trains.copies) == (None, 4) and trains._replace(copies=2).backward is trains.backward


def test_gaps_can_still_be_given_up():
    buffer = cartesian().zero_filled("why")
    assert (buffer.given_up, buffer.reliable, buffer.warnings) == (True, False, ("why",))
    assert replace(buffer, warnings=()).given_up and not replace(buffer, given_up=False).given_up
    assert replace(cartesian(), given_up=True).given_up and not cartesian().given_up


def test_a_completion_can_still_be_made_from_warnings():
    made = Completion(None, {}, 2.0, ("a",), False, ((), ("a",)))
    assert (made.warnings, made.reliable, made.frame_warnings) == (("a",), False, ((), ("a",)))
    assert replace(made, reliable=True).reliable
    judged = made.with_errors([ErrorEstimate(0.5), ErrorEstimate(0.0)])
    assert [len(own) for own in judged.frame_warnings] == [1, 1] and len(judged.warnings) == 2
