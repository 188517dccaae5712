"""What irls chose for a job, as its images' meta reports it."""

from aloha_mri.solver.irls.penalties import filter_sizes
from aloha_mri.solver.job import Job, Settings


def settings_of(job: Job, factor: int | None = None) -> Settings:
    settings: Settings = {"effort": job.options.effort, "weighting": job.options.weighting}
    sizes = filter_sizes(job, factor)
    settings |= {f"{axis.value}_filter": f"{size[0]}x{size[1]}" for axis, size in sizes.items()}
    settings |= {"extensions": "on" if job.options.extensions else "off"}
    return settings | ({} if job.reference is None else {"calibration": "separate"})
