"""Whether independent estimates share one true value."""

import numpy as np

from polars_blockfx.base.arrays import FloatArray


def welch(estimate: FloatArray, std_error: FloatArray, df: FloatArray) -> tuple[float, float, float, float]:
    """Cochran's Q; and Welch's (1951) F, its denominator degrees of freedom and its p-value.

    With infinite `df` that is Q's chi-squared test, and for two estimates it is Welch's t test of their difference.
    """
    from scipy import special

    count, weight = estimate.size, std_error**-2.0
    share = weight / weight.sum()
    q = float(weight @ (estimate - share @ estimate) ** 2)
    doubt = float(((1 - share) ** 2 / df).sum()) / (count**2 - 1)
    f = q / (count - 1) / (1 + 2 * (count - 2) * doubt)
    if not doubt:
        return q, f, np.inf, float(special.chdtrc(count - 1, q))
    return q, f, 1 / (3 * doubt), float(special.fdtrc(count - 1, 1 / (3 * doubt), f))
