"""The internal paths that large data takes, and the lowered thresholds that send tiny data down them.

This is all that the tests of seams know of the package's insides. A threshold is found by its name, in any module.
"""

import inspect
import linecache
import sys
import threading
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import pytest

import polars_blockfx as bfx
import polars_blockfx.engines.duckdb_engine  # The package imports it only when it is used, and it has thresholds.


class Path(NamedTuple):
    """`sign` is a word in a line of the package that runs only on this path."""

    sign: str
    thresholds: dict


STREAMED = {"HEAD_ROWS": 16, "LONG": 4, "THREADED_ROWS": 0, "BLOCKS_AT_ONCE": 2, "INCOMPLETE_AT_ONCE": 1}
ANY_PRODUCTS = dict.fromkeys(["call_cost", "fewest_products", "FEWEST_PRODUCTS", "FEWEST_PRODUCTS_IN_SLICES"], 0)
BATCHED = STREAMED | {"WIDE": 0, **ANY_PRODUCTS, "BATCH_ROWS": 37}
PATHS = {
    "packed keys": Path("PACKED", STREAMED),
    "few cells": Path("math.inf", STREAMED | {"HEAD_ROWS": 48, **ANY_PRODUCTS}),
    "counted cells": Path("head.rows // 2", STREAMED | {"FEW_CELLS": 0, "ROOMY_CELLS": 1e30}),
    "batches": Path("matmul", BATCHED),
    "slices": Path("SLICE_VALUES", BATCHED | {"SLICE_VALUES": 200}),
    "rescans": Path("shifts=None", {"MAX_CANCELLATION": 0}),
    "rescans of some cells": Path("mends=", {"MAX_CANCELLATION": 0, "MOST_PICKED_SHARE": 1}),
    "rescans in batches": Path("shifts=None", BATCHED | {"MAX_CANCELLATION": 0, "VALUES_AT_ONCE": 40}),
}


@cache
def holders(threshold):
    """The modules and classes that have it, wherever they are."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(bfx.__name__)]
    classes = {value for module in modules for value in vars(module).values() if inspect.isclass(value)}
    spaces = [space for space in (*modules, *classes) if isinstance(vars(space).get(threshold), int | float)]
    assert spaces, f"The package has no threshold named {threshold}. If it was renamed, rename it in this file too."
    return spaces


@contextmanager
def on_path(name):
    with pytest.MonkeyPatch.context() as patch:
        for threshold, value in PATHS[name].thresholds.items() if name in PATHS else ():
            for holder in holders(threshold):
                patch.setattr(holder, threshold, value)
        yield


def lines_run(call):
    """The text of the package's lines that a call runs."""
    seen = set()

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "").startswith(bfx.__name__):
            return None
        seen.add(linecache.getline(frame.f_code.co_filename, frame.f_lineno))
        return trace

    before = sys.gettrace(), threading.gettrace()
    sys.settrace(trace), threading.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(before[0]), threading.settrace(before[1])
    return seen
