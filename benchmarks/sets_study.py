"""How the jackknife's intervals cover with few unequal clusters, beside the sandwich's."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxglm as jg


def coverage(count, family, repeats):
    """Cluster sizes grow 20-fold, and both x and the error have a part that a cluster shares."""
    rng, hits = np.random.default_rng(count), []
    g = np.repeat(np.arange(count), np.rint(np.geomspace(4, 80, count)).astype(int))
    for _ in range(repeats):
        x = rng.normal(size=count)[g] + rng.normal(size=len(g))
        eta = 0.3 * x + 0.5 * rng.normal(size=count)[g]
        y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.normal(size=len(g))
        X = np.column_stack([np.ones(len(g)), x])
        fits = (
            jg.glm_from_arrays(X, y, family, cov=c, cluster=g) for c in ("cluster", "jackknife")
        )
        hits.append([low < 0.3 < high for low, high in (fit.conf_int().iloc[1] for fit in fits)])
    return dict(zip(("sandwich", "jackknife"), np.mean(hits, axis=0), strict=True))


def jackknife(scale):
    cases = [(count, family) for family in ("gaussian", "poisson") for count in (8, 20)]
    return pd.DataFrame({case: coverage(*case, 400 // scale) for case in cases}).T


STUDIES = {study.__name__: study for study in (jackknife,)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true", help="a tenth of the data sets")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jg.FitWarning)
    for name in arguments.studies or STUDIES:
        print(name, STUDIES[name](10 if arguments.quick else 1).round(3), sep="\n")
