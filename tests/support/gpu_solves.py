"""Run under `standin_gpu`: prints how the CUDA kernels compare with their definitions, and then overruns a buffer."""

import json
from dataclasses import replace

import cupy
import numpy as np
from cupy import ledger, modules

from aloha_mri.fourier import resize, to_image, to_kspace
from aloha_mri.simulate.masks import kt_lines, random_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, backend, plan, self_test_problems, solve
from aloha_mri.solver.irls.algebra import DEFINITIONS, cuda_objection
from aloha_mri.solver.irls.kernels import check, cuda
from aloha_mri.solver.irls.kernels.cuda.launching import launch
from aloha_mri.solver.job import join

QUICK = {"effort": "fast", "filter_size": (3, 4)}


def plans():
    coils = phantom_kspace((26, 20), 4)
    series = np.stack([phantom_kspace((20, 18), 2, lesion=level) for level in (0.5, 1, 1.5)], axis=1)
    volume = to_kspace(np.stack([phantom_kspace((18, 16), 2, z=z) for z in (-0.3, 0, 0.3)], axis=-1), (-1,))
    return {
        "slice": plan(phantom_kspace((38, 26), 2), random_lines(38, 2), Options(filter_size=(4, 3))),
        "series": plan(series, kt_lines(3, 20, 2), Options(**QUICK)),
        "volume": plan(volume, random_points((18, 16), 2)[..., None], Options(volume=True, **QUICK)),
        "reference lines": plan(coils, regular_lines(26, 2, 0), Options(effort="fast"), resize(coils, (14, 16))),
        "EPI": self_test_problems.epi().plan,
        "radial": self_test_problems.radial().plan,
    }


def unlike_slices():
    """With different masks and peaks."""
    kspace = phantom_kspace((20, 18), 2)
    shifted = np.roll(kspace, 1, axis=2)
    works = (plan(each, random_lines(20, 2, seed=at), Options(**QUICK)) for at, each in enumerate((kspace, shifted)))
    return join([job for work in works for job in work.jobs()])


def compared(job):
    ledger.clear()
    fused = solve(job, "cuda")
    plain = solve(replace(job, options=job.options.model_copy(update={"cpu_kernels": False})))
    ours, theirs = (to_image(result.kspace) for result in (fused, plain))
    return {
        "difference": float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)),
        "passes": max(report.passes for report in fused.reports),
        "waits": len(ledger.waits),
        "launches": dict(ledger.launches),
    }


def in_order(backward):
    modules.backward = backward
    return [result.get().tobytes() for _, result in check.results(cuda, backend.to_cuda)]


def main():
    jobs = {name: next(work.jobs()) for name, work in plans().items()} | {"unlike slices": unlike_slices()}
    found = {"objection": cuda_objection(), "solves": {name: compared(job) for name, job in jobs.items()}}
    found["order matters"] = in_order(True) != in_order(False)
    cuda.spread = lambda *arguments: 1.01 * DEFINITIONS.spread(*arguments)
    found["objection to a wrong kernel"] = check.cuda_objection(DEFINITIONS)
    print(json.dumps(found), flush=True)
    launch("vectors.cu", "add_parts", 32, 1, cupy.ones((1, 1000), np.float32), 1001, cupy.ones((1, 1), np.float32))


if __name__ == "__main__":
    main()
