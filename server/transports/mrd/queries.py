"""Answers to the questions that Gadgetron's client asks."""

import os
from importlib.metadata import version

import numpy as np

from aloha_mri.corrections.noise_store import NoiseRecord
from aloha_mri.mrd.messages import Meta
from aloha_mri.server.workers.pool import Pool
from aloha_mri.version import __version__


def answer(name: str, pool: Pool) -> str:
    ours = f"aloha-mri {__version__}"
    gpus = sum(worker.kind == "cuda" for worker in pool.workers)
    devices = ", ".join(worker.device or "starting" for worker in pool.workers)
    answers = {
        "ismrmrd::version": version("ismrmrd"),
        "gadgetron::version": ours,
        "gadgetron::build": ours,
        "gadgetron::info": f"{ours}, for research and not diagnosis; workers: {devices}",
        "gadgetron::info::memory": str(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")),
        "gadgetron::info::python": "0",
        "gadgetron::info::matlab": "0",
        "gadgetron::info::cuda": str(int(gpus > 0)),
        "gadgetron::cuda::devices": str(gpus),
    }
    return answers.get(name.strip(), "Unknown query")


def noise_summary(record: NoiseRecord | None) -> Meta:
    if record is None:
        return {"status": "failed"}
    sigmas = np.sqrt(np.abs(record.covariance.diagonal()))
    facts = {"channels": len(sigmas), "min_sigma": sigmas.min(), "max_sigma": sigmas.max(), "mean_sigma": sigmas.mean()}
    return {"status": "success", "noise_dwell_time_us": str(record.dwell_us), **{k: str(v) for k, v in facts.items()}}
