"""What the project aims at. These lines are printed as they are measured, and are no part of the manual."""

import sys


def at_most(case: str, what: str, value: float, limit: float, unit: str = "x") -> None:
    _print(case, what, f"{value:.3g}{unit}", f"at most {limit:g}{unit}", met=value <= limit)


def faster(case: str, what: str, value: float, limit: float) -> None:
    _print(case, f"speed-up over {what}", f"{value:.3g}x", f"at least {limit:g}x", met=value >= limit)


def _print(*row: str, met: bool) -> None:
    print(*row, "met" if met else "MISSED", sep=" | ", file=sys.stderr, flush=True)


class Table:
    """Cases, each beside what it was timed against in the same run."""

    HEADERS = ("Case", "Seconds", "Against", "Its seconds", "Ratio")

    def __init__(self) -> None:
        self.rows: list[list[str]] = []

    def costs(self, case: str, ours: float, against: str, theirs: float, limit: float | None = None) -> None:
        self.rows.append([case, f"{ours:.3g}", against, f"{theirs:.3g}", f"{ours / theirs:.2g}x the time"])
        if limit is not None:
            at_most(case, f"time over {against}", ours / theirs, limit)

    def beats(self, case: str, ours: float, against: str, theirs: float, limit: float | None = None) -> None:
        times = f"{theirs / ours:.{int(theirs < 10 * ours)}f}x as fast"
        self.rows.append([case, f"{ours:.3g}", against, f"{theirs:.3g}", times])
        if limit is not None:
            faster(case, against, theirs / ours, limit)
