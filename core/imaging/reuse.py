"""Hands what the solver learned from one frame of a slice to the later ones with the same sampling."""

from collections.abc import Hashable
from dataclasses import replace

from aloha_mri.data.calibration import Calibration
from aloha_mri.solver.irls.resemblance import compare
from aloha_mri.solver.job import Job, Result, SolverCalibration

LAG = 4  # frames, before what is learned anew is taken up. After a move, the first may still be on its way.


class Reuse:
    """For the solver's jobs of one buffer. Only a buffer that is one problem reuses anything."""

    def __init__(self, calibration: Calibration) -> None:
        self._entries, self._number = calibration.slice, calibration.number
        self._name: Hashable = None
        self._learned: list[tuple[int, SolverCalibration | None]] = []  # by frame: the one in use, and newer ones

    def given_to(self, job: Job) -> Job:
        """While the data resemble those of the calibration, its virtual coils serve too."""
        if job.calibration_key is None:
            return job
        self._name = "solver", job.calibration_key
        learned = self._entries.get(self._name, [])
        self._learned = learned[sum(frame <= self._number - LAG for frame, _ in learned[1:]) :]
        calibration = self._learned[0][1] if learned else None
        job = replace(job, calibrations=(calibration,))
        if calibration is None or not compare(job)[0].all():
            return job
        return replace(job, coil_matrix=calibration.coil_matrix[None], virtual_coils=calibration.coil_matrix.shape[1])

    def taken_from(self, result: Result) -> Result:
        new = next((report.calibration for report in result.reports if report.start != "reused"), None)
        if self._name and (new or not self._learned):
            self._entries.put(self._name, [*self._learned, (self._number, new)])
        return result
