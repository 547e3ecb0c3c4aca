"""Timing, peers and the table that all benchmarks share."""

import argparse
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


class MissingPeer(Exception):
    """A peer is not installed. The table says so in its row."""


@dataclass
class Result:
    """One comparison. Times are in seconds, and `target` is the speed-up that is aimed at."""

    work: str
    peer: str
    warm: float
    peer_time: float = np.nan
    first: float = np.nan
    target: float = np.nan
    agrees: bool = True
    note: str = ""

    @property
    def verdict(self) -> str:
        if not self.agrees:
            return "ANSWERS DIFFER"
        if np.isnan(self.target):
            return ""
        if np.isnan(self.peer_time):
            return "NO PEER"
        return "met" if self.peer_time / self.warm >= self.target else "MISSED"


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The value of `function`, the time of its first call, and the median of the later ones."""
    times = []
    for _ in range(1 + repeats):
        value = None
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return value, times[0], float(np.median(times[1:] or times))


def peak_gigabytes() -> float:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, ru_maxrss would carry over the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    """Call a function of a benchmark module in a fresh interpreter; values travel as JSON."""
    code = f"import json, {module}; print(json.dumps({module}.{function}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def run_r(code: str, arrays: Mapping[str, Any], packages: tuple[str, ...] = ()) -> dict[str, Any]:
    """Run R code that sees `arrays` as variables and ends in a list of numbers, which is returned.

    In the code, `seconds(expression)` is the elapsed time.
    """
    if shutil.which("Rscript") is None:
        raise MissingPeer("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        lines = [
            f"if (!suppressMessages(require({name}))) quit(status = 9)"
            for name in ("jsonlite", *packages)
        ]
        lines.append(
            "seconds <- function(e) { t <- Sys.time(); e; as.numeric(Sys.time() - t, 'secs') }"
        )
        for name, values in arrays.items():
            array = np.asarray(values, float)
            array.T.tofile(Path(folder, name))
            lines.append(f'{name} <- readBin("{name}", "double", {array.size})')
            if array.ndim == 2:
                lines.append(f"dim({name}) <- c{array.shape}")
        lines.append(f'write_json({{{code}}}, "answer.json", digits = NA, auto_unbox = TRUE)')
        Path(folder, "peer.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode == 9:
            raise MissingPeer(f"R lacks one of jsonlite, {', '.join(packages)}")
        if done.returncode:
            raise RuntimeError(f"R failed:\n{done.stderr}")
        return json.loads(Path(folder, "answer.json").read_text())


def show(results: list[Result]) -> None:
    import jax

    def figure(value: float) -> str:
        return "" if np.isnan(value) else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"

    rows = [
        {
            "work": r.work,
            "peer": r.peer,
            "first s": figure(r.first),
            "warm s": figure(r.warm),
            "peer s": figure(r.peer_time),
            "speed-up": figure(r.peer_time / r.warm),
            "target": figure(r.target),
            "verdict": r.verdict,
        }
        for r in results
    ]
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.devices()}")
    print(pd.DataFrame(rows, index=range(1, len(rows) + 1)).to_string())
    for number, result in enumerate(results, 1):
        if result.note:
            print(f"({number}) {result.note}")


def main(run: Callable[[bool], list[Result]]) -> None:
    """The command line of a benchmark. It fails if any answers differ."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="smaller data; targets do not apply")
    quick = parser.parse_args().quick
    results = run(quick)
    for result in results:
        result.target = np.nan if quick else result.target
    show(results)
    sys.exit(not all(result.agrees for result in results))
