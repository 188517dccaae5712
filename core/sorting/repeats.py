"""Whether the readouts that were averaged into one frame are the same image, as far as their noise can tell."""

import numpy as np

from aloha_mri.data.finding import MARK, WARNING, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.sorting.inventory import Inventory

# Shares are of the signal's energy. Each is also about the NMSE between one repeat and the mean.
REPEATS_DIFFER = Rule(
    "repeats-differ",
    WARNING,
    "repeated lines differ by more than noise explains, and were averaged; expect blur",
    by_chance=2.5,  # one line's scatter over what noise gives on average
    share=0.0005,
    under_a_user_counter=1e-5,  # what that tells apart may differ as little as label and control do
)
REPEATS_DISAGREE = Rule(
    "repeats-disagree",
    MARK,
    "repeated lines disagree, yet were averaged; they may be other images that lack their own counters",
    share=0.004,
    of_averages=0.02,  # the counters say that they belong together, and a patient never lies quite still
)


def disagreement(inventory: Inventory, rows: Array, mean: Array, counts: Array) -> Findings:
    """`rows` is (readout, kz and ky) on the grid, `mean` is (coil, kz, ky, kx), and `counts` is (kz, ky, kx)."""
    if counts.max() == 1 or not inventory.energy.any():
        return ()
    places, place_of, repeats = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    kz, ky = places[repeats > 1].T
    weights = counts[kz, ky]  # (repeated line, kx)
    if (narrowing := mean.shape[-1] / counts.shape[-1]) < 1:  # then all readouts cover the same columns
        weights = np.broadcast_to(weights.max(axis=1, keepdims=True), (len(kz), mean.shape[-1]))
    kept = sum((np.square(np.abs(coil[kz, ky]), dtype=np.float64) * weights).sum(axis=1) for coil in mean)
    scatter = np.bincount(place_of.ravel(), inventory.energy)[repeats > 1] - kept
    freedom = np.maximum((weights - (weights > 0)).sum(axis=1), 1)

    # Both the scatter and the lines themselves hold noise and something more, least so at the edge of k-space.
    faintest = np.quantile(inventory.energy / inventory.heads["number_of_samples"], 0.25) / narrowing
    noise = max(0.0, min(np.quantile(scatter / freedom, 0.25), faintest))
    share = np.maximum(scatter - REPEATS_DIFFER.by_chance * noise * freedom, 0).sum() / inventory.energy.sum()
    told_apart = np.ptp(inventory.heads["idx"]["user"], axis=0).any()
    are_averages = len(np.unique(inventory.heads["idx"]["average"])) > 1
    wrong = REPEATS_DISAGREE.above(share, REPEATS_DISAGREE.of_averages if are_averages else REPEATS_DISAGREE.share)
    return wrong or REPEATS_DIFFER.above(
        share, REPEATS_DIFFER.under_a_user_counter if told_apart else REPEATS_DIFFER.share
    )
