"""An array that records what is done to it, so that code on the array API writes its own graph.

As in NumPy, a slice is a view, and a write to it reaches its base. Hidden layers and nets fill
their buffers that way. ndonnx, whose slices are copies, would lose those writes without a word.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from condrisk.engine.exporting import _graph as graph
from condrisk.engine.exporting._functions import apply
from condrisk.engine.exporting._graph import ROWS, Node, UntraceableError, Value


def _refusal(deed: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise UntraceableError(deed)

    return refuse


class _AnyRows(int):
    """The number of rows, as the traced code sees it. It is few, so that they make one block."""

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = (
        __floordiv__
    ) = _refusal("computes with the number of rows")


_ANY_ROWS = _AnyRows(2)


def _inner(given: Any) -> Any:
    """An argument in the graph's terms."""
    if isinstance(given, list | tuple):
        return tuple(map(_inner, given))
    if isinstance(given, slice):
        return slice(*_inner((given.start, given.stop, given.step)))
    return given.value if isinstance(given, Traced) else ROWS if given is _ANY_ROWS else given


def _call(name: str, *arguments: Any, **options: Any) -> "Traced":
    options = {key: _inner(option) for key, option in options.items()}
    return Traced(apply(name, *_inner(arguments), **options))


def _method(name: str) -> Callable[..., "Traced"]:
    return lambda *operands: _call(name, *operands)


def _methods(name: str) -> tuple[Callable[..., "Traced"], ...]:
    """An operator, its reflection, and its form in place."""

    def in_place(self: "Traced", other: Any) -> "Traced":
        self[...] = _call(name, self, other)
        return self

    return _method(name), lambda self, other: _call(name, other, self), in_place


class Traced:
    """An array of the array API, whose `value` is a node of the graph, or a constant."""

    symbolic = True
    device = None
    __array_ufunc__ = None  # NumPy's operators then give way to ours.

    def __init__(self, value: Value) -> None:
        self._value = value

    @property
    def value(self) -> Value:
        return self._value

    def write(self, value: Value) -> None:
        self._value = value

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(_ANY_ROWS if size == ROWS else size for size in self.value.shape)

    @property
    def ndim(self) -> int:
        return len(self.value.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    @property
    def T(self) -> "Traced":
        swap = partial(graph.permute_dims, axes=(1, 0))
        return _View(self, swap, lambda whole, part: swap(part))

    def __array_namespace__(self, api_version: str | None = None) -> "_Namespace":
        return _NAMESPACE

    def __getitem__(self, key: Any) -> "Traced":
        key = _inner(key if isinstance(key, tuple) else (key,))
        if any(isinstance(each, Node | np.ndarray | tuple) for each in key):
            raise UntraceableError("indexes by an array")
        if isinstance(self.value, np.ndarray):
            return _View(self, lambda whole: np.asarray(whole[key]), partial(_assigned, key))
        before, view = self.value.shape, self
        for axis, (start, stop) in enumerate(_spans(key, before)):
            if stop - start < before[axis]:
                span: dict[str, Any] = {"axis": axis, "start": start, "stop": stop}
                view = _View(view, partial(graph.cut, **span), partial(graph.pasted, **span))
        shaped = partial(graph.reshape, shape=np.broadcast_to(False, before)[key].shape)
        return _View(view, shaped, lambda whole, part: graph.reshape(part, whole.shape))

    def __setitem__(self, key: Any, values: Any) -> None:
        view, values = self[key], _inner(values)
        values = values if isinstance(values, Node) else np.asarray(values)
        view.write(graph.broadcast_to(apply("astype", values, view.dtype), view.value.shape))

    def __pow__(self, power: Any) -> "Traced":
        square = isinstance(power, int) and power == 2
        return _call("multiply", self, self) if square else _call("pow", self, power)

    def __ne__(self, other: Any) -> Any:
        return _call("logical_not", _call("equal", self, other))

    __add__, __radd__, __iadd__ = _methods("add")
    __sub__, __rsub__, __isub__ = _methods("subtract")
    __mul__, __rmul__, __imul__ = _methods("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _methods("divide")
    __matmul__, __rmatmul__, __imatmul__ = _methods("matmul")
    __and__, __rand__, __iand__ = _methods("logical_and")
    __or__, __ror__, __ior__ = _methods("logical_or")
    __neg__, __abs__, __invert__ = map(_method, ("negative", "abs", "logical_not"))
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__: Any = _method("equal")
    __bool__ = __float__ = __int__ = __array__ = to_device = _refusal("reads the data's values")


class _View(Traced):
    """`get` takes the base's value to the view's. `put` takes both to the base's new value."""

    def __init__(self, base: Traced, get: Callable[..., Value], put: Callable[..., Value]) -> None:
        self._base, self._get, self._put = base, get, put
        self._whole = base.value
        super().__init__(get(self._whole))

    @property
    def value(self) -> Value:
        if (whole := self._base.value) is not self._whole:
            self._whole, self._value = whole, self._get(whole)
        return self._value

    def write(self, value: Value) -> None:
        self._base.write(self._put(self._base.value, value))


def _assigned(key: Any, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[key] = part
    return whole


def _spans(key: tuple[Any, ...], shape: graph.Shape) -> list[tuple[int, int]]:
    """Where an index starts and stops on each axis."""
    entries = [entry for entry in key if entry is not None]
    if ... in entries:
        place = entries.index(...)
        entries[place : place + 1] = [slice(None)] * (len(shape) - len(entries) + 1)
    spans = []
    for entry, size in zip(entries, shape, strict=False):
        chosen = range(size)[entry]
        chosen = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
        if chosen.step != 1:
            raise UntraceableError("slices with a step")
        spans.append((chosen.start, max(chosen.start, chosen.stop)))
    return spans


class _Namespace:
    """Makes arrays, and hands every other function to `apply`."""

    float32, float64, int64, finfo = np.float32, np.float64, np.int64, np.finfo

    def __init__(self) -> None:
        self.__name__ = __name__  # array-api-compat takes a namespace for a module.

    def __getattr__(self, name: str) -> Callable[..., Traced]:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(_call, name)

    def asarray(self, x: Any, dtype: Any = None, device: Any = None, copy: Any = None) -> Traced:
        if not isinstance(x, Traced):
            return Traced(np.array(x, dtype))
        return _call("astype", x, dtype or x.dtype) if copy or dtype not in (None, x.dtype) else x

    def broadcast_to(self, x: Traced, shape: Any) -> Traced:
        return Traced(graph.broadcast_to(x.value, _inner(shape)))

    def full(self, shape: Any, value: Any, dtype: Any = None, device: Any = None) -> Traced:
        return self.broadcast_to(self.asarray(value, dtype), shape)

    def zeros_like(self, x: Traced) -> Traced:
        return self.full(x.shape, 0, x.dtype)

    def ones_like(self, x: Traced) -> Traced:
        return self.full(x.shape, 1, x.dtype)

    empty_like = zeros_like


_NAMESPACE = _Namespace()
