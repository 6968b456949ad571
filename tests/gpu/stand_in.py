"""Stand-ins for CuPy and cuML that compute on the host but keep CuPy's rules.

They let the CuPy-only branches, and array-api-compat's CuPy wrapper, run without a GPU. They
refuse implicit conversion and host operands, count what would wait for the device, and record the
form of every call, for binding to the real packages. `install` is for a process of its own.
"""

import operator
import sys
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.special
import sklearn.cluster
import sklearn.linear_model

from tests.gpu.host_kernels import HostKernel

CALLS = set()
"""(dotted name, number of positional arguments, keywords)."""
WAITS = Counter()
TRAFFIC = Counter()
"""Calls of functions, operators and assignments, but not slices; uploads; bytes each way."""
MEMORY = {"free": 1 << 33}
PRODUCTS = {"longest in float32": 0, "sequential": False}
"""The most terms that a float32 product has added, and whether it adds them one by one."""

_HOST_FUNCTIONS = ("broadcast_shapes", "finfo", "iinfo", "issubdtype", "result_type")
_UPLOADS = ("array", "asarray")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_OTHER_OPERATORS = ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert")


class Device:
    id = 0

    def __init__(self, device=None):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def synchronize(self):
        pass

    def __eq__(self, other):
        return isinstance(other, Device)

    @property
    def mem_info(self):
        return MEMORY["free"], 1 << 34


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, values):
        self._values = np.asarray(values)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "T"):
            return _wrapped(getattr(self._values, name))
        if name in ("astype", "copy", "clip"):
            return lambda *a, **k: _function(f"cupy.ndarray.{name}", _method(name))(self, *a, **k)
        raise AttributeError(name)

    def __reduce__(self):
        raise TypeError("a device array was left in a fitted model")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        key = _index(key)
        TRAFFIC["calls"] += any(isinstance(part, np.ndarray) for part in key)
        return ndarray(self._values[key])

    def __setitem__(self, key, value):
        TRAFFIC["calls"] += 1
        self._values[_index(key)] = _operand(value)

    def __dlpack__(self, **settings):
        return self._values.__dlpack__(**settings)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def get(self):
        CALLS.add(("cupy.ndarray.get", 1, ()))
        WAITS["get"] += 1
        TRAFFIC["bytes read"] += self._values.nbytes
        return self._values.copy()


def _method(name):
    return lambda array, *arguments, **keywords: getattr(array, name)(*arguments, **keywords)


def _operand(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was given where CuPy needs its own")
    if type(value) in (list, tuple):
        return type(value)(map(_operand, value))
    return value._values if isinstance(value, ndarray) else value


def _wrapped(result):
    if hasattr(result, "_fields"):  # as from svd
        return tuple(map(_wrapped, result))
    if type(result) in (list, tuple):
        return type(result)(map(_wrapped, result))
    return ndarray(result) if isinstance(result, np.ndarray | np.generic) else result


def _index(key):
    key = _operand(key if isinstance(key, tuple) else (key,))
    WAITS["mask"] += any(getattr(part, "dtype", None) == np.bool_ for part in key)
    return key


def _operator(name, reflected=False):
    function = _matmul if name == "__matmul__" else getattr(operator, name)

    def apply(*operands):
        values = _operand(operands)
        TRAFFIC["calls"] += 1
        return _wrapped(function(*(values[::-1] if reflected else values)))

    return apply


def _matmul(a, b, out=None):
    if np.result_type(a, b) == np.float32:
        PRODUCTS["longest in float32"] = max(PRODUCTS["longest in float32"], a.shape[-1])
        if PRODUCTS["sequential"] and a.ndim == b.ndim > 1:
            # Along any axis but the last, NumPy adds in turn.
            b = np.ascontiguousarray(b)
            rows = [np.sum(a[..., i, :, None] * b, axis=-2) for i in range(a.shape[-2])]
            return np.stack(rows, axis=-2, out=out)
    return np.matmul(a, b, out=out)


class ElementwiseKernel:
    """Runs the kernel's own source, compiled for the host."""

    def __init__(self, *arguments, **keywords):
        CALLS.add(("cupy.ElementwiseKernel", len(arguments), tuple(sorted(keywords))))
        self._kernel = HostKernel(*arguments, **keywords)

    def __call__(self, *arguments):
        TRAFFIC["calls"] += 1
        return _wrapped(self._kernel(*_operand(arguments)))


def _scalar(kind):
    def read(array):
        WAITS["scalar"] += 1
        return kind(array._values)

    return read


def _function(name, function):
    short = name.rpartition(".")[2]

    def call(*arguments, **keywords):
        CALLS.add((name, len(arguments), tuple(sorted(keywords))))
        WAITS["nonzero"] += short == "nonzero"
        if short in _HOST_FUNCTIONS:
            return function(*arguments, **keywords)
        TRAFFIC["calls"] += 1
        upload = short in _UPLOADS and not isinstance(arguments[0], ndarray)
        if upload:
            arguments = (ndarray(np.array(arguments[0])), *arguments[1:])
        result = function(*_operand(arguments), **_unwrapped(keywords))
        if upload:
            TRAFFIC.update({"uploads": 1, "bytes uploaded": result.nbytes})
        return _wrapped(result)

    return call


def _unwrapped(keywords):
    return {key: _operand(value) for key, value in keywords.items()}


def _estimator(name, peer, results):
    class Estimator:
        def __init__(self, **settings):
            CALLS.add((f"cuml.{name}", 0, tuple(sorted(settings))))
            assert settings.pop("output_type") == "cupy"
            self._peer = peer(**_unwrapped(settings))

        def fit(self, *arguments, **keywords):
            CALLS.add((f"cuml.{name}.fit", 1 + len(arguments), tuple(sorted(keywords))))
            self._peer.fit(*_operand(arguments), **_unwrapped(keywords))
            vars(self).update({key: _wrapped(getattr(self._peer, key)) for key in results})
            return self

    return Estimator


def _module(name, **members):
    sys.modules[name] = module = ModuleType(name)
    vars(module).update(members)
    return module


def _numpy_as(name, source):
    members = {key: getattr(source, key) for key in source.__all__ if not key.startswith("_")}
    for key, member in members.items():
        if callable(member) and (key in _HOST_FUNCTIONS or not isinstance(member, type)):
            members[key] = _function(f"{name}.{key}", member)
    members.pop("isdtype", None)
    return _module(name, **members)


def _namespace(prefix, **functions):
    recorded = {key: _function(f"{prefix}.{key}", each) for key, each in functions.items()}
    return SimpleNamespace(**recorded)


def install():
    for name in (*_ARITHMETIC, *_OTHER_OPERATORS):
        setattr(ndarray, f"__{name}__", _operator(f"__{name}__"))
    for name in _ARITHMETIC:
        setattr(ndarray, f"__r{name}__", _operator(f"__{name}__", reflected=True))
        setattr(ndarray, f"__i{name}__", _operator(f"__i{name}__"))
    for kind in (bool, float, int):
        setattr(ndarray, f"__{kind.__name__}__", _scalar(kind))

    cupy = _numpy_as("cupy", np)
    cupy.linalg, cupy.fft = _numpy_as("cupy.linalg", np.linalg), _numpy_as("cupy.fft", np.fft)
    cupy.matmul, cupy.ElementwiseKernel = _function("cupy.matmul", _matmul), ElementwiseKernel
    cupy.ndarray, cupy.__version__ = ndarray, "stand-in"
    cupy.cuda = _namespace("cupy.cuda", get_allocator=lambda: None, set_allocator=lambda _: None)
    cupy.cuda.Device = Device
    _module("cupy.cuda"), _module("cupy.cuda.device", Device=Device)
    cupy.cuda.runtime = _namespace(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda index: {"name": b"stand-in", "totalGlobalMem": 1 << 34},
    )
    free_bytes = _function("cupy.cuda.MemoryPool.free_bytes", lambda pool: 0)
    pool = type("MemoryPool", (), {"free_bytes": free_bytes})()
    extras = _namespace("cupy", is_available=lambda: True, get_default_memory_pool=lambda: pool)
    vars(cupy).update(vars(extras))
    _module("cupyx"), _module("cupyx.scipy")
    _module("cupyx.scipy.special", ndtr=_function("cupyx.scipy.special.ndtr", scipy.special.ndtr))
    _module(
        "cuml",
        KMeans=_estimator("KMeans", sklearn.cluster.KMeans, ["cluster_centers_"]),
        Ridge=_estimator("Ridge", sklearn.linear_model.Ridge, ["coef_", "intercept_"]),
    )
