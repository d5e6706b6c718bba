"""Fits models that hold every pair of features, and calls every method of each fit.

Nothing may crash or give NaN in silence, and the same model must give the same intervals however
it is written. Usage: python benchmarks/feature_pairs.py [SEED]
"""

import sys
import time

import matplotlib
from joblib import Parallel, delayed

from tests import pairs


def trial(case: dict[str, str], seed: int) -> tuple[bool, bool]:
    """Whether the case has a fault, and whether its fit warned that it is in doubt."""
    matplotlib.use("Agg")
    start = time.process_time()
    found, warned = pairs.faults(case, seed, with_slow_calls=True)
    print(f"{seed} {case} {time.process_time() - start:.0f} s", *found, sep="\n    ", flush=True)
    return bool(found), pairs.is_in_doubt(warned)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    cases = list(pairs.covering_cases(seed))
    met = set().union(*map(pairs.pairs_in, cases))
    print(f"{len(cases)} models hold {len(met)} of {len(pairs.all_pairs())} pairs.", flush=True)
    tasks = (delayed(trial)(case, 1000 * seed + k) for k, case in enumerate(cases))
    n_faulty, n_in_doubt = map(sum, zip(*Parallel(n_jobs=-1)(tasks), strict=True))
    print(
        f"{n_faulty} have faults. {n_in_doubt} did not converge or are not determined, and said so."
    )
    sys.exit(int(n_faulty > 0))
