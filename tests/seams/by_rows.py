"""A case's effects from its rows, as the manual defines them. Shares no code with the package.

It gives nothing where it has no formula, and NaN for standard errors alone. Those of the small-sample correction have
tests of their own.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from tests.reference import least_squares, paper_contrasts

MAX_BIAS_INDEX = 0.5


class Parts(NamedTuple):
    """The totals of each randomized unit, or in a split plot of each arm within it."""

    unit: np.ndarray
    block: np.ndarray
    arm: np.ndarray
    value: np.ndarray
    per: np.ndarray
    size: np.ndarray
    x: np.ndarray
    rows: np.ndarray

    def cells(self):
        return [(self.block == m) & (self.arm == q) for m in np.unique(self.block) for q in np.unique(self.arm)]

    def mean_in(self, values, *keys):
        """For each part, the mean of the values of those that share its keys."""
        label = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        return (np.bincount(label, values) / np.bincount(label))[label]

    def times(self, factor):
        scaled = {name: getattr(self, name) * factor for name in ("value", "per", "size")}
        return self._replace(**scaled, x=self.x * factor[:, None])

    def has_one_size_in_each_block(self):
        return np.allclose(self.size, self.mean_in(self.size, self.block), rtol=1e-9)


class Expected(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    n: int


def groups(case):
    return case.rows.sort("group").partition_by("group")


def used_rows(case, rows, kind):
    """A row for each unit that counts, with its `arm` in the order of the levels, and its weight `w`."""
    given = case.given
    if "frequency" in given:
        rows = rows[np.repeat(np.arange(rows.height), rows["f"])]
    rows = rows.filter(pl.col("w") > 0) if "weights" in given else rows.with_columns(w=1.0)
    rows = rows.with_columns(pl.col(pl.Float64).fill_nan(None)).drop_nulls([*kind.required(), "block", *case.shape])
    a = case.shape["a"] - 1 - pl.col("a") if "levels" in given else pl.col("a")
    rows = rows.with_columns(arm=a * case.shape["b"] + pl.col("b") if "b" in case.shape else a)
    if given.get("incomplete_blocks") == "drop":
        rows = rows.filter(pl.col("arm").n_unique().over("block") == np.prod(list(case.shape.values())))
    return rows


def with_clusters(case, rows):
    """Without clusters, each unit is one."""
    return rows if "clusters" in case.given else rows.with_columns(cluster=pl.int_range(pl.len()))


def terms(case):
    """Each term's weights on the arms, and how many factors it has."""
    averages = {name: np.ones(size) for name, size in case.shape.items()}
    if "level_weights" in case.given:
        averages["a"] = np.array(list(case.given["level_weights"]["a"].values()))[
            :: -1 if "levels" in case.given else 1
        ]
    weights, orders = [], []
    for order in range(1, len(case.shape) + 1):
        for subset in itertools.combinations(case.shape, order):
            sides = [
                np.eye(size)[1:] - np.eye(size)[0] if name in subset else [averages[name] / averages[name].sum()]
                for name, size in case.shape.items()
            ]
            weights += [reduce(np.kron, each) / 2 ** (order - 1) for each in itertools.product(*sides)]
            orders += [order] * (len(weights) - len(orders))
    return np.array(weights), np.array(orders)


def covariate_columns(case, rows):
    """Without those that the draw made redundant. A gap is filled with the mean, and flagged."""
    columns = []
    for name in case.given.get("covariates", []):
        if name == "text":
            values = rows[name].fill_null("")
            columns += [(values == level).to_numpy() * 1.0 for level in values.unique().sort()[1:]]
        elif name not in ("collinear", "of_block"):
            values = rows[name] - rows[name].min()
            columns += [values.fill_null(values.mean()).to_numpy()]
            columns += [values.is_null().to_numpy() * 1.0] * values.has_nulls()
    return np.reshape(columns, (len(columns), rows.height)).T


def effects(case, rows, kind, method):
    """The answers that the manual allows for one group and outcome: one, unless weights may depend on the arm."""
    rows = used_rows(case, rows, kind)
    if kind.as_numbers is None or (rows := kind.as_numbers(case, rows)) is None:
        return []
    rows, is_ratio = with_clusters(case, rows), "per" in rows.columns
    if not is_ratio:
        rows = rows.with_columns(pl.col("value") - pl.col("value").min(), per=1.0)
    g, orders = terms(case)
    shown = orders <= case.given.get("max_order", 9)
    x = np.zeros((rows.height, 0)) if method == "unadj" else covariate_columns(case, rows)
    if rows["arm"].n_unique() < g.shape[1]:
        return []
    if method == "ols":
        fit = _regression(case, rows, x, g, shown)
        return [Expected(*fit, rows.height)] if fit else []
    assert rows.n_unique(["block", "arm"]) == rows["block"].n_unique() * g.shape[1], "An empty cell was not refused"
    fits = [
        _randomization(case, parts, g, method, is_ratio, within and not is_ratio)
        for parts, within in weightings(case, totals(case, rows, x))
    ]
    return [Expected(estimate[shown], error[shown], rows.height) for estimate, error in fits] if all(fits) else []


def totals(case, rows, x):
    w, cluster = rows["w"].to_numpy(), np.unique(rows["cluster"], return_inverse=True)[1]
    keys, part = np.unique(np.column_stack([cluster, rows["block"], rows["arm"]]), axis=0, return_inverse=True)
    part = part.ravel()  # numpy 2.0.0 gives a column.
    scale = np.bincount(cluster)[cluster] / np.bincount(part)[part]
    if case.given.get("average") == "clusters":
        scale = scale / np.bincount(cluster, w)[cluster]
    sums = np.eye(len(keys))[part].T @ ((w * scale)[:, None] * np.column_stack([rows["value", "per"], w**0, x]))
    return Parts(*keys.T, *sums.T[:3], sums[:, 3:], np.bincount(part))


def weightings(case, parts):
    """The totals under each treatment of the weights that the manual allows, and whether ratios are within blocks.

    The package tests whether weights depend on the arm. Only where the result is beyond doubt is it held to one.
    """
    if "weights" not in case.given:
        return [(parts, _has_ratios_within_blocks(case, parts))]
    block, whole = parts.block, parts.arm // _arms_within(case)
    units_share = np.array([(whole[block == m] == q).mean() for m, q in zip(block, whole, strict=True)])
    cell_rows, whole_rows = parts.mean_in(parts.rows, block, parts.arm), parts.mean_in(parts.rows, block, whole)
    freed = parts.times(units_share * cell_rows / whole_rows)
    as_given, without_share = ((form, _has_ratios_within_blocks(case, form)) for form in (parts, freed))
    if "clusters" not in case.given and freed.has_one_size_in_each_block():
        return [without_share]

    fewest = min(cell.sum() for cell in parts.cells())
    levelled = [
        (form.times(form.mean_in(form.size, block) / form.mean_in(form.size, block, form.arm)), fewest > 1)
        for form in (parts, freed)
    ]
    left, total = ((parts.size - parts.mean_in(parts.size, *keys)) ** 2 for keys in ((block, parts.arm), (block,)))
    plainly_by_arm = np.ptp(block) > 0 and fewest >= 5 and (np.bincount(block, 0.25 * total - left)[block] > 0).all()
    return [*([] if plainly_by_arm else [as_given]), without_share, *levelled]


def _arms_within(case):
    return int(np.prod([case.shape[name] for name in case.within]))


def _has_ratios_within_blocks(case, parts):
    """Whether each cell is its own ratio of totals. Otherwise each arm has one, pooled over the blocks."""
    arms, inner = np.unique(parts.arm).size, _arms_within(case)
    count = np.reshape([cell.sum() for cell in parts.cells()], (-1, arms))
    in_block = count.sum(axis=1, keepdims=True) / inner
    pi, variation = in_block / in_block.sum(), 0
    for arm in range(inner):
        sizes = [parts.size[(parts.block == m) & (parts.arm % inner == arm)] for m in np.unique(parts.block)]
        squares = sum(((each / each.mean() - 1) ** 2).sum() for each in sizes)
        variation = max(variation, np.sqrt(squares / max((in_block - 1).sum(), 1)))
    index = (pi * (1 - count / in_block) / count).sum(axis=0) / np.sqrt((pi**2 / count).sum(axis=0))
    return count.min() > 1 and variation * index.max() <= MAX_BIAS_INDEX


def _linearized(parts, top, bottom, within):
    """Values whose cell means, weighted by blocks, are the arms' ratios, and whose spread gives their variance."""
    values = np.zeros(top.size)
    weight = np.zeros(top.size)
    for cell in parts.cells():
        weight[cell] = (parts.block == parts.block[cell][0]).mean() / cell.sum()
    for mine in parts.cells() if within else [parts.arm == arm for arm in np.unique(parts.arm)]:
        mean_top, mean_bottom = (np.average(each[mine], weights=weight[mine]) for each in (top, bottom))
        ratio = mean_top / mean_bottom
        values[mine] = ratio + (top[mine] - ratio * bottom[mine]) / mean_bottom
    return values


def _randomization(case, parts, g, method, is_ratio, within):
    y = _linearized(parts, parts.value, parts.per, within)
    mass = parts.size if within else np.ones(y.size)
    fewest = min(cell.sum() for cell in parts.cells())
    if not parts.x.size:
        estimate, variance = _unadjusted(parts, y, mass, g)
    elif method == "shrink" or is_ratio or case.within or fewest < 2:
        return None
    else:
        x = np.column_stack([_linearized(parts, column, parts.size, within) for column in parts.x.T])
        for cell in parts.cells():
            mass = np.where(cell, mass[cell].mean(), mass)
        try:
            estimate, covariance = paper_contrasts(method, y, x, parts.block, parts.arm, g, _solve, mass)
        except np.linalg.LinAlgError:
            return None
        variance = np.diagonal(covariance)
    plain = case.given.get("small_sample") is False and not case.given.keys() & {"estimand", "rerandomize"}
    return estimate, np.sqrt(np.maximum(variance, 0)) * (1 if plain else np.nan)


def _solve(matrix, right):
    if np.linalg.eigvalsh(matrix)[0] < 1e-7 * max(np.trace(matrix), 1e-3):
        raise np.linalg.LinAlgError
    return np.linalg.solve(matrix, right)


def _unadjusted(parts, y, mass, g):
    """Blocks with a cell of one unit are compared with each other (Pashley and Miratrix, 2021)."""
    # A unit's arms enter a term together. Its first arm tells which arm of whole units it has.
    _, first, unit = np.unique(parts.unit, return_index=True, return_inverse=True)
    share, block, arm = np.eye(first.size)[unit].T @ (y[:, None] * g.T[parts.arm]), parts.block[first], parts.arm[first]
    estimate, variance, small = 0, 0, []
    for m in np.unique(block):
        pi = mass[parts.block == m].sum() / mass.sum()
        cells = [share[(block == m) & (arm == q)] for q in np.unique(arm)]
        effect = sum(cell.mean(axis=0) for cell in cells)
        estimate = estimate + pi * effect
        if min(map(len, cells)) > 1:
            variance = variance + pi**2 * sum(cell.var(axis=0, ddof=1) / len(cell) for cell in cells)
        else:
            small.append((pi, effect))
    if small:
        n, effect = map(np.array, zip(*small, strict=True))
        k, total = len(n), n.sum()
        if k > 1 and np.ptp(n) < 1e-12:
            c = np.full(k, 1 / (k * (k - 1)))
        elif (2 * n < total - 1e-9).all():
            c = n**2 / ((total - 2 * n) * (total + (n**2 / (total - 2 * n)).sum()))
        else:
            c = np.full(k, np.nan)
        variance = variance + total**2 * c @ (effect - n @ effect / total) ** 2
    return estimate, variance


def _regression(case, rows, x, g, shown):
    given, count = case.given, shown.sum()
    y, w, arm, cluster, block = (rows[name].to_numpy() for name in ("value", "w", "arm", "cluster", "block"))
    if given.get("average") == "clusters":
        w = w / np.bincount(cluster, w)[cluster]
    coding = np.linalg.inv(np.vstack([g, np.ones(g.shape[1])]))[:, :-1][:, shown]
    design = np.column_stack([coding[arm], x, block[:, None] == np.unique(block)])
    if np.linalg.matrix_rank(design, tol=1e-6) < design.shape[1] or design.shape[1] >= rows.height:
        return None
    root, pooled = np.sqrt(w), given.get("variance") == "pooled"
    influence = np.linalg.pinv(design * root[:, None]) * root
    estimate, error = influence @ y, np.full(count, np.nan)
    if pooled and "clusters" not in given:
        error = least_squares(y, design, pooled=True)[1]
    elif not pooled and given.get("small_sample") is False and not x.size:
        scores = (influence * (y - design @ estimate)) @ (cluster[:, None] == np.unique(cluster))
        leverage = np.einsum("ij,ji->i", design, influence)
        # A unit that is fitted exactly borrows a variance.
        error = np.sqrt((scores**2).sum(axis=1)) * (1 if leverage.max() < 1 - 1e-7 else np.nan)
    return estimate[:count], error[:count]
