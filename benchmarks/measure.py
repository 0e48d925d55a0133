"""Timing and memory. `python -m benchmarks.measure ENGINE PATH` analyses Parquet in a process of its own."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path


def interleaved(runs: int, **calls: Callable[[], object]) -> dict[str, float]:
    """Median seconds of each call. They take turns, after a round that is not counted, so drift hits all alike."""
    seconds = {name: [] for name in calls}
    for _ in range(runs + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def once(fit: Callable[..., object], frame) -> float:
    """Seconds of a slow peer, given pandas. A small fit comes first, so imports and compilation are not timed."""
    fit(frame.head(20_000).to_pandas())
    rows, start = frame.to_pandas(), time.perf_counter()
    fit(rows)
    return time.perf_counter() - start


def from_parquet(engine: str, path: Path, runs: int = 3) -> tuple[float, float]:
    """Median seconds, and the highest peak of the whole process's resident memory in MB."""
    command = [sys.executable, "-m", "benchmarks.measure", engine, str(path)]
    results = [json.loads(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(runs)]
    return statistics.median(seconds for seconds, _ in results), max(peak for _, peak in results)


def _analyse(engine: str, path: str) -> None:
    import polars as pl
    import scipy.special  # noqa: F401 - loaded before the clock starts

    import polars_blockfx as bfx
    from benchmarks.data import roles

    source = pl.scan_parquet(path)
    columns = roles(source.collect_schema().names())
    if engine == "DuckDB":
        import duckdb

        source = duckdb.connect(config={"memory_limit": "1GB"}).read_parquet(path)
    start = time.perf_counter()
    bfx.compare(source, **columns)
    seconds = time.perf_counter() - start
    # Linux only. ru_maxrss would not do: it is inherited from the parent.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps([seconds, int(peak.split()[1]) * 1024 / 1e6]))


if __name__ == "__main__":
    _analyse(*sys.argv[1:])
