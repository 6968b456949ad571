"""The array API's functions, from those ONNX operators that onnxruntime has in float64."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from condrisk.engine.exporting import _graph as graph
from condrisk.engine.exporting._graph import Node, UntraceableError, Value

_KEEP_THE_DTYPE = {
    "abs": "Abs",
    "add": "Add",
    "ceil": "Ceil",
    "cos": "Cos",
    "divide": "Div",
    "exp": "Exp",
    "floor": "Floor",
    "log": "Log",
    "maximum": "Max",
    "minimum": "Min",
    "multiply": "Mul",
    "negative": "Neg",
    "pow": "Pow",
    "reciprocal": "Reciprocal",
    "sign": "Sign",
    "sin": "Sin",
    "sqrt": "Sqrt",
    "subtract": "Sub",
    "tanh": "Tanh",
}
_GIVE_FLAGS = {
    "equal": "Equal",
    "greater": "Greater",
    "greater_equal": "GreaterOrEqual",
    "less": "Less",
    "less_equal": "LessOrEqual",
    "logical_and": "And",
    "logical_not": "Not",
    "logical_or": "Or",
}
# Past these, 1 is lost beside x^2, and beside exp(x) or the reverse.
_HUGE, _HUGE_EXPONENT = 1e9, 40.0


def apply(name: str, *arguments: Any, **options: Any) -> Value:
    """The array API's function `name`. What does not depend on the input is worked out now."""
    flat = (each for one in arguments for each in (one if isinstance(one, tuple) else (one,)))
    if not any(isinstance(each, Node) for each in flat):
        return np.asarray(getattr(np, name)(*arguments, **options))
    if name not in _FUNCTIONS:
        raise UntraceableError(f"calls {name}, which the export has no float64 operator for")
    return _FUNCTIONS[name](*arguments, **options)


def _astype(x: Any, dtype: Any, copy: bool = True) -> Value:
    if not isinstance(x, Node):
        return np.asarray(x, dtype)
    return x if x.dtype == dtype else Node("Cast", (x,), x.shape, np.dtype(dtype))


def _promoted(*operands: Any) -> tuple[Value, ...]:
    dtype = np.result_type(*(getattr(each, "dtype", each) for each in operands))
    return tuple(_astype(each, dtype) for each in operands)


def _broadcast(operator: str, inputs: tuple[Value, ...], dtype: Any) -> Node:
    shape = np.broadcast_shapes(*(each.shape for each in inputs))
    return Node(operator, inputs, shape, np.dtype(dtype))


def _elementwise(operator: str, dtype: Any, *operands: Any) -> Node:
    if any(isinstance(each, int) and graph.counts_rows(each) for each in operands):
        raise UntraceableError("computes with the number of rows")
    inputs = _promoted(*operands)
    return _broadcast(operator, inputs, dtype or inputs[0].dtype)


def _where(condition: Value, a: Any, b: Any) -> Node:
    inputs = _promoted(a, b)
    return _broadcast("Where", (condition, *inputs), inputs[0].dtype)


def _clip(x: Value, min: Any = None, max: Any = None) -> Value:
    for name, bound, idle in (("maximum", min, -math.inf), ("minimum", max, math.inf)):
        if bound is not None and not (isinstance(bound, float) and bound == idle):
            x = apply(name, x, bound)
    return x


def _reduced(operator: str, x: Node, axis: int | None = None, keepdims: bool = False) -> Value:
    axis = graph.own_axis(x, axis)
    shape = graph.resized(x.shape, axis, *[1] * keepdims)
    if operator == "ReduceSum" and not x.shape[axis]:
        return graph.broadcast_to(np.zeros((), x.dtype), shape)
    return Node(operator, (x, graph.integers(axis)), shape, x.dtype, {"keepdims": int(keepdims)})


def _cumulative_sum(x: Node, axis: int | None = None) -> Node:
    return Node("CumSum", (x, np.array(graph.own_axis(x, axis), np.int64)), x.shape, x.dtype)


def _matmul(a: Value, b: Value) -> Value:
    """By Gemm. onnxruntime would fold a nearby factor into a MatMul, rounded to float32."""
    if max(len(a.shape), len(b.shape)) > 2:
        raise UntraceableError("multiplies stacks of matrices")
    inner, shape = a.shape[graph.own_axis(a, -1)], (*a.shape[:-1], *b.shape[1:])
    if not (inner and math.prod(shape)):
        return graph.broadcast_to(np.zeros((), a.dtype), shape)
    a, b = graph.reshape(a, (-1, inner)), graph.reshape(b, (inner, -1))
    return graph.reshape(Node("Gemm", (a, b), (a.shape[0], b.shape[1]), a.dtype), shape)


def _searchsorted(rising: Value, x: Value, side: str = "left") -> Value:
    """By bisection, in a table that is padded with NaN, which is below nothing."""
    if isinstance(rising, Node):
        raise UntraceableError("searches among values that depend on the input")
    steps = [1 << k for k in reversed(range(max(rising.size, 1).bit_length()))]
    table = np.r_[rising, np.full(2 * steps[0] - rising.size, np.nan)]
    place: Value = np.zeros((), np.int64)
    for step in steps:
        entry = apply("take", table, apply("add", place, step - 1))
        passed = apply("less_equal" if side == "right" else "less", entry, x)
        place = _where(passed, apply("add", place, step), place)
    return place


def _log1p(x: Value) -> Value:
    """Kahan's: the ratio undoes the rounding of 1 + x."""
    rounded = apply("add", x, 1.0)
    log, kept = apply("log", rounded), apply("subtract", rounded, 1.0)
    mended = apply("multiply", log, apply("divide", x, kept))
    return _where(apply("equal", kept, 0.0), x, _where(apply("equal", kept, x), log, mended))


def _expm1(x: Value) -> Value:
    """Kahan's: the ratio undoes the rounding of exp(x)."""
    rounded = apply("exp", x)
    plain = apply("subtract", rounded, 1.0)
    mended = apply("multiply", plain, apply("divide", x, apply("log", rounded)))
    far = apply("greater", apply("abs", x), _HUGE_EXPONENT)
    return _where(apply("equal", plain, 0.0), x, _where(far, plain, mended))


def _asinh(x: Value) -> Value:
    size, square = apply("abs", x), apply("multiply", x, x)
    bend = apply("divide", square, apply("add", apply("sqrt", apply("add", square, 1.0)), 1.0))
    near, far = _log1p(apply("add", size, bend)), apply("add", apply("log", size), math.log(2))
    return apply("multiply", apply("sign", x), _where(apply("greater", size, _HUGE), far, near))


_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_elementwise, own, None) for name, own in _KEEP_THE_DTYPE.items()},
    **{name: partial(_elementwise, own, bool) for name, own in _GIVE_FLAGS.items()},
    "asinh": _asinh,
    "astype": _astype,
    "clip": _clip,
    "concat": graph.concat,
    "cumulative_sum": _cumulative_sum,
    "expm1": _expm1,
    "log1p": _log1p,
    "matmul": _matmul,
    "max": partial(_reduced, "ReduceMax"),
    "min": partial(_reduced, "ReduceMin"),
    "permute_dims": graph.permute_dims,
    "reshape": graph.reshape,
    "searchsorted": _searchsorted,
    "stack": graph.stack,
    "sum": partial(_reduced, "ReduceSum"),
    "take": graph.take,
    "where": _where,
}
