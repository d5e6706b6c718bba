"""What the benchmarks share: timing, running R, workers, and printing a table."""

import os
import platform
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed


def machine() -> str:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "formulaic")
    )
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{cores}, Python {platform.python_version()}, {packages}"


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.15)  # lets the threads of the last piece of work stop spinning
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(*works: Callable[[], Any], repeats: int) -> list[tuple[float, Any]]:
    """Each one's median time and its result. They take turns, after one run each to warm up."""
    results = [work() for work in works]
    times = [[once(work)[0] for work in works] for _ in range(repeats)]
    return list(zip(np.median(times, axis=0), results, strict=True))


def run_r(code: str, data: pd.DataFrame) -> list[list[float]]:
    """Run R code on the frame `d`, and return the numbers on each line that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "script.R").write_text(
            f'options(digits = 15); d <- read.csv("data.csv")\n{code}\n'
        )
        done = subprocess.run(
            ["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, check=False
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [
        [float(word.replace("NA", "nan")) for word in line.split()]
        for line in done.stdout.splitlines()
    ]


def time_r(
    package: str, fit: str, data: pd.DataFrame, repeats: int = 1, setup: str = ""
) -> tuple[float, float]:
    """The median time from data frame to estimates and standard errors, and the log-likelihood."""
    code = f"""suppressMessages(library({package})); {setup}
    once <- function() system.time({{m <<- {fit}; fixef(m); vcov(m)}})[["elapsed"]]
    cat(median(replicate({repeats}, once())), logLik(m), "\\n")"""
    seconds, llf = run_r(code, data)[-1]
    return seconds, llf


def _quietly(work: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(*task)


def on_all_cores(work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
    return Parallel(n_jobs=-1)(delayed(_quietly)(work, task) for task in tasks)


def fresh_seeds(count: int) -> range:
    """The methods were tuned on lower seeds, which would flatter them."""
    return range(40_000, 40_000 + count)


def grid(**sizes: int) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def save_figure(figure: Any, name: str) -> None:
    figure.savefig(Path(__file__).parent.parent / "docs" / "figures" / f"{name}.png", dpi=90)


def show(table: pd.DataFrame, digits: str = ".3g") -> None:
    print(table.to_string(float_format=lambda value: format(value, digits)), end="\n\n", flush=True)
