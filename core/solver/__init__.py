"""ALOHA on plain arrays: `complete`, and its three stages for callers that spread the work."""

from aloha_mri.solver.api import complete, complete_off_grid
from aloha_mri.solver.completion import Completion
from aloha_mri.solver.encodings.cartesian import plan
from aloha_mri.solver.job import Job, Result
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan
from aloha_mri.solver.solving import solve

__all__ = ["Completion", "Job", "Options", "Plan", "Result", "complete", "complete_off_grid", "plan", "solve"]
