"""The cost of reading and checking a model's input, beside formulaic and a bare copy."""

import formulaic
import numpy as np
import pandas as pd
from harness import Result, main, timed

from jaxglm.formula import build_frame, frame_from_arrays


def table(n: int, levels: list[int]) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.normal(size=n) for j in range(4)}
    for j, count in enumerate(levels):
        columns[f"g{j}"] = rng.choice([f"level {k}" for k in range(count)], n)
    return pd.DataFrame({"y": rng.poisson(2, n), **columns})


def by_formula(n: int, levels: list[int], repeats: int) -> Result:
    data = table(n, levels)
    formula = f"y ~ {' + '.join(data.columns[1:])}"
    frame, first, warm = timed(lambda: build_frame(formula, data), repeats)
    output = "sparse" if n > 10_000 else "numpy"
    peer, _, peer_time = timed(
        lambda: formulaic.model_matrix(formula, data, output=output), repeats
    )
    expected = peer.rhs[:100].toarray() if output == "sparse" else peer.rhs[:100]
    agrees = np.array_equal(frame.predictor.design.take(slice(100)).to_numpy(), expected)
    work = f"Read a formula's input, {n:,} rows, {sum(levels)} text levels"
    return Result(work, f"formulaic ({output})", warm, peer_time, first, agrees=agrees)


def by_arrays(n: int) -> Result:
    rng = np.random.default_rng(0)
    X, y = rng.random((n, 50)), rng.poisson(2, n)
    frame, first, warm = timed(lambda: frame_from_arrays(X, y), 5)
    agrees = np.array_equal(frame.predictor.design.numeric, X)
    peer_time = timed(X.copy, 5)[2]
    return Result(f"Check and copy {n:,} x 50", "X.copy()", warm, peer_time, first, agrees=agrees)


def run(quick: bool) -> list[Result]:
    shrink = 10 if quick else 1
    return [
        by_formula(500, [3], 200),
        by_formula(600_000 // shrink, [5, 10, 20, 25, 50, 200], 3),
        by_arrays(1_000_000 // shrink),
    ]


if __name__ == "__main__":
    main(run)
