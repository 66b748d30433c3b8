"""Fit seeded subsets of every real data set, and print what breaks an invariant.

Usage: sweep.py [FIRST [END]], for the seeds. Those below 418 are plain subsets, the next 50 are
awkward surveys, and the last 60 are subsets with a term s(). Every third subset is fitted again,
shuffled and in other units. Each fit of 100 places or more, and each awkward one, has its R² held
against refits. The exit code is the number of subsets with a fault, up to 100.
"""

import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from os import cpu_count
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from awkward import Awkward
from invariants import (
    differences_between,
    faults_of,
    fitted,
    is_flagged,
    misstatements,
    stated_and_true_r2,
)
from subsets import Subset

import spatialcoda as sc
from spatialcoda.results.checks import integration_doubts
from spatialcoda.results.groups import Groups

SUBSETS, AWKWARD, SMOOTH = 418, 50, 60
# Each refit lacks one of these folds of places, which costs it about 0.01 of R².
FOLDS = 25


def drawn(seed):
    if seed < SUBSETS:
        return Subset.drawn(seed)
    if seed < SUBSETS + AWKWARD:
        return Awkward.drawn(seed - SUBSETS)
    return Subset.smooth(7 * (seed - SUBSETS - AWKWARD))


def trial(seed):
    """A line on one subset, the number of its fits, and its faults."""
    subset = drawn(seed)
    is_awkward = isinstance(subset, Awkward)
    start, fits = time.perf_counter(), []
    try:
        fits.append(fitted(subset))
        errors = fits[0].integration
        outcome = f"{time.perf_counter() - start:.1f} s, {errors['points']:.0f} points, errors "
        outcome += f"{errors['lcpo_error']:.4f} and {errors['mean_error']:.3f}"
        if is_flagged(fits[0]):
            outcome += f"; it warns: {'; '.join(integration_doubts(fits[0].fitted.posterior))}"
        faults = list(faults_of(fits[0]))
        if is_awkward or Groups.of_places(fits[0].fitted).numbers.max() >= 99:
            figures = stated_and_true_r2(fits[0], FOLDS)
            outcome += f"; R² {figures[0]:.3f}, by refits {figures[2]:.3f}"
            faults += misstatements(*figures)
        outcome += f"; finds {[finding.about for finding in fits[0].findings]}"
        if seed % 3 == 0 and not is_awkward:
            fits.append(fitted(subset.restated()))
            faults += differences_between(*fits)
    except sc.DataError as error:
        outcome, faults = f"refused: {error}", []
    except Exception:
        outcome, faults = "it raised", [traceback.format_exc()]
    return f"{seed}: {subset}: {outcome}", len(fits), faults


def on_one_core(seed):
    """Off the main thread, a fit starts no threads of its own."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(trial, seed).result()


if __name__ == "__main__":
    first, end = [*map(int, sys.argv[1:]), *(0, SUBSETS + AWKWARD + SMOOTH)[len(sys.argv) - 1 :]]
    total, faulty = 0, 0
    with ProcessPoolExecutor(cpu_count()) as pool:
        for line, fits, faults in pool.map(on_one_core, range(first, end)):
            print(line, *(f"    FAULT: {fault}" for fault in faults), sep="\n", flush=True)
            total, faulty = total + fits, faulty + bool(faults)
    print(f"{total} fits of {end - first} subsets, of which {faulty} have a fault.")
    sys.exit(min(faulty, 100))
