"""What polars-blockfx is timed against."""

import itertools
import math
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.data import experiment, roles


def _measures(columns):
    names = ["y", *roles(columns)["covariates"]]
    return names, list(itertools.combinations_with_replacement(names, 2))


def polars_query(frame: pl.DataFrame, products: bool = True) -> pl.DataFrame:
    """The plain query; without products, the floor."""
    names, pairs = _measures(frame.columns)
    covariances = [pl.cov(a, b).alias(f"{a}_{b}") for a, b in pairs] if products else []
    query = frame.lazy().group_by("block", "a", "b").agg(pl.len(), pl.col(names).mean(), *covariances)
    return query.collect(engine="streaming")


def duckdb_query(relation) -> pl.DataFrame:
    names, pairs = _measures(relation.columns)
    sums = [f"avg({name})" for name in names] + [f"covar_pop({a}, {b})" for a, b in pairs]
    return relation.aggregate(", ".join(["block, a, b, count(*)", *sums]), "block, a, b").pl()


def _interacted(columns) -> str:
    return f"y ~ a * b * ({' + '.join(roles(columns)['covariates'])})"


def pyfixest_fit(frame, formula=None, vcov="hetero"):
    """`frame` is pandas, so that converting it is not timed."""
    import pyfixest

    return pyfixest.feols(formula or f"{_interacted(list(frame.columns))} | block", frame, vcov=vcov).tidy()


def statsmodels_fit(frame):
    from statsmodels.formula.api import ols

    return ols(f"{_interacted(list(frame.columns))} + C(block)", frame).fit(cov_type="HC2").bse


def lifelines_fit(frame):
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(frame, "days", "died", strata="block", formula="a * b").summary


def tea_tasting_suite(frame: pl.DataFrame, means: list[str], ratios: list[str]):
    import tea_tasting

    suite = {name: tea_tasting.Mean(name, f"{name}_before") for name in means}
    suite |= {name: tea_tasting.RatioOfMeans(name, "visits", f"{name}_before") for name in ratios}
    return tea_tasting.Experiment(suite, variant="a").analyze(frame).to_polars()


def seconds(peer: str, shape: tuple[int, ...], runs: int = 1) -> float:
    """The median time, each run in a process of its own; NaN if one runs out of memory or of ten minutes."""
    command = [sys.executable, "-m", "benchmarks.peers", peer, *map(str, shape)]
    try:
        done = [subprocess.run(command, capture_output=True, timeout=600, check=True) for _ in range(runs)]
    except subprocess.TimeoutExpired:
        return math.nan
    except subprocess.CalledProcessError as error:
        if error.returncode == -signal.SIGKILL or b"MemoryError" in error.stderr:
            return math.nan
        raise
    return statistics.median(float(each.stdout) for each in done)


def _time_once(peer: str, *shape: str) -> None:
    fit = {"pyfixest": pyfixest_fit, "statsmodels": statsmodels_fit}[peer]
    rows, covariates, blocks = map(int, shape)
    fit(experiment(4000, covariates, 5).to_pandas())  # Imports and compilation are not timed.
    frame = experiment(rows, covariates, blocks).to_pandas()
    start = time.perf_counter()
    fit(frame)
    print(time.perf_counter() - start)


R_SCRIPT = """
library(estimatr)
d <- read.csv(commandArgs(TRUE)[1])
d$arm <- factor(2 * d$a + d$b)
covariates <- reformulate(grep("^x", names(d), value = TRUE))
seconds <- function(f) median(replicate(3, system.time(f())[["elapsed"]]))
cat(seconds(function() lm_lin(y ~ arm, covariates = covariates, data = d)),
    seconds(function() difference_in_means(y ~ a, blocks = block, data = d)))
"""


def estimatr_seconds(frame: pl.DataFrame) -> dict[str, float]:
    """Timed inside R, after the data is loaded. Empty if R or estimatr is absent."""
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        frame.write_csv(data := Path(folder, "data.csv"))
        (script := Path(folder, "time.R")).write_text(R_SCRIPT)
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True)
    if done.returncode:
        return {}
    return dict(zip(["lm_lin", "difference_in_means"], map(float, done.stdout.split()), strict=True))


if __name__ == "__main__":
    _time_once(*sys.argv[1:])
