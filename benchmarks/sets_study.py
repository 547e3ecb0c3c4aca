"""How the jackknife's intervals cover, and how small the sets are that `fragility` finds."""

import argparse
import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import stats

import jaxglm as jg
from jaxglm.formula import build_frame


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


def prediction(scale):
    """The coverage of 90% intervals for new rows, when the model is wrong."""
    rng, table = np.random.default_rng(0), {}
    truths = {
        ("poisson", "overdispersed"): lambda x: rng.poisson(
            np.exp(2 + x) * rng.gamma(2, 0.5, len(x))
        ),
        ("gaussian", "curved, t3 errors"): lambda x: x**2 + rng.standard_t(3, len(x)),
    }
    for case, draw in truths.items():
        shares = []
        for _ in range(100 // scale):
            data = pd.DataFrame({"x": (x := rng.uniform(-1, 1, 200)), "y": draw(x)})
            fit, new = jg.glm("y ~ x", data[:100], case[0]), data[100:]
            ends = (fit.predict(new, interval=k, level=0.9) for k in ("prediction", "jackknife+"))
            shares.append([new.y.between(end.lower, end.upper).mean() for end in ends])
        table[case] = dict(zip(("prediction", "jackknife+"), np.mean(shares, axis=0), strict=True))
    return pd.DataFrame(table).T


def margins(X, y, family, j, goal, deleted):
    """Below 0 where a row of the (m, k) `deleted` reaches the goal. By Newton's method in NumPy."""
    kept = np.ones((len(deleted), len(y)))
    np.put_along_axis(kept, deleted, 0, axis=1)
    full, linear = jg.glm_from_arrays(X, y, family).coef.to_numpy(), family == "gaussian"
    coef = np.tile(full, (len(kept), 1))
    for _ in range(2 if linear else 12):
        mu = coef @ X.T if linear else np.exp(coef @ X.T)
        inverse = np.linalg.inv((X.T * (kept if linear else kept * mu)[:, None]) @ X)
        coef += (inverse @ (kept * (y - mu) @ X)[..., None])[..., 0]
    df = len(y) - deleted.shape[1] - len(full) if linear else np.inf
    phi = np.sum(kept * (y - mu) ** 2, axis=1) / df if linear else 1
    reach = stats.t.ppf(0.975, df) * np.sqrt(phi * inverse[:, j, j])
    return np.sign(full[j]) * coef[:, j] - {"sign": 0, "significance": 1, "both": -1}[goal] * reach


def exhaustive(scale):
    """Of problems on 18 rows that up to 5 rows overturn, how many get the smallest set."""
    table, rng = {}, np.random.default_rng(0)
    for family, goal in product(("gaussian", "poisson"), ("sign", "significance")):
        equal = []
        while len(equal) < 40 // scale:
            X = np.column_stack([np.ones(18), rng.standard_t(5, (18, 2))])
            eta = X @ [1, 0.3 if goal == "sign" else 0.6, 0.2]
            y = (
                eta + rng.normal(size=18)
                if family == "gaussian"
                else rng.poisson(np.exp(eta / 1.5))
            )
            problem = X, y, family, 1, goal
            sets = (np.array(list(combinations(range(18), k)), int) for k in range(6))
            fewest = next((s.shape[1] for s in sets if (margins(*problem, s) < 0).any()), 0)
            if fewest > 1:
                fit = jg.glm_from_arrays(X, y, family)
                found = jg.fragility(fit, fit.coef.index[1], goal, max_share=0.3)
                equal.append(len(found.rows) == fewest)
        table[family, goal] = {"problems": len(equal), "smallest": sum(equal)}
    return pd.DataFrame(table).T


def greedy(scale):
    """The rows needed, beside a search that refits without every row at each step."""
    table = {}
    for name, formula, family in (
        ("patents", "patents ~ log_rd + rd_sales", "poisson"),
        ("fabric", "faults ~ length", "poisson"),
        ("poisons", "time ~ C(poison) + C(treatment)", "gaussian"),
        ("tobin", "durable ~ age + quant", "gaussian"),
    )[: 4 // scale or 1]:
        fit = jg.glm(formula, data := jg.datasets.load(name), family)
        X = build_frame(formula, data).predictor.design.to_numpy()
        y = data[formula.split()[0]].to_numpy(float)
        for (j, term), goal in product(
            list(enumerate(fit.coef.index))[1:], ("sign", "significance")
        ):
            gone, left = [], margins(X, y, family, j, goal, np.zeros((1, 0), int))
            while left.min() >= 0 and len(gone) < int(0.3 * len(y)):
                sets = np.array([[*gone, row] for row in range(len(y)) if row not in gone])
                left = margins(X, y, family, j, goal, sets)
                gone = sets[left.argmin()].tolist()
            if gone and left.min() < 0:
                found = jg.fragility(fit, term, goal, max_share=0.3)
                table[name, term, goal] = {"greedy": len(gone), "fragility": len(found.rows)}
    return pd.DataFrame(table).T


STUDIES = {study.__name__: study for study in (jackknife, prediction, exhaustive, greedy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true", help="a tenth of the data sets")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jg.FitWarning)
    for name in arguments.studies or STUDIES:
        print(name, STUDIES[name](10 if arguments.quick else 1).round(3), sep="\n")
