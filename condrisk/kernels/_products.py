"""Matrix products that sum over rows, with a bound on the rows that float32 must add up."""

import numpy as np

from condrisk._backend import Array, into, namespace, spans

PRODUCT_ROWS = 1024
"""Added one by one, this many terms are off by about 4 epsilons, and less over several batches."""

_BATCH_CELLS = 1 << 24


def sum_over_rows(left: Array, right: Array, out: Array | None = None) -> Array:
    """left @ right, for (p, rows) or (rows,) and (rows, q) or (rows,).

    A GPU's library may add all the terms of a product in turn, so that its rounding grows with
    their number. Off the host, float32 is therefore multiplied in batches of `PRODUCT_ROWS`, which
    are added in float64. `out` may be used for a product that is made whole.
    """
    xp, rows = namespace(left), right.shape[0]
    if xp is np or rows <= PRODUCT_ROWS or xp.float64 in (left.dtype, right.dtype):
        if out is None:
            return left @ right
        into(out, "matmul", left, right)
        return out
    a, b = left if left.ndim == 2 else left[None, :], right if right.ndim == 2 else right[:, None]
    p, q, whole = a.shape[0], b.shape[1], rows - rows % PRODUCT_ROWS
    total = a[:, whole:] @ b[whole:, :] if whole < rows else None
    for span in spans(whole, PRODUCT_ROWS * max(1, _BATCH_CELLS // max(p * q, 1))):
        count = (span.stop - span.start) // PRODUCT_ROWS
        batches = xp.permute_dims(xp.reshape(a[:, span], (p, count, PRODUCT_ROWS)), (1, 0, 2))
        products = batches @ xp.reshape(b[span, :], (count, PRODUCT_ROWS, q))
        part = xp.sum(products, axis=0, dtype=xp.float64)
        total = part if total is None else total + part
    assert total is not None
    return total[slice(None) if left.ndim == 2 else 0, slice(None) if right.ndim == 2 else 0]
