"""The source of a `cupy.ElementwiseKernel`, compiled by the host's C compiler and run there."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from condrisk.kernels._build import system_compiler, zig_compiler

C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
MATHS = ("exp", "log", "sqrt", "fabs")


@cache
def compiler():
    return system_compiler() or zig_compiler()


@cache
def compiled(source):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        code, library = Path(folder, "kernel.c"), Path(folder, "kernel.bin")
        code.write_text(source)
        # Arithmetic that strays into double precision would be slow on a GPU.
        flags = ["-O1", "-fPIC", "-shared", "-Werror=double-promotion"]
        subprocess.run([*compiler(), *flags, code, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library)).run


class HostKernel:
    """Keeps CuPy's rules: arrays share one type, inputs broadcast, and outputs do not."""

    def __init__(self, inputs, outputs, operation, name, preamble=""):
        self.inputs, self.outputs = (
            [entry.removeprefix("T ") for entry in each.split(", ") if entry]
            for each in (inputs, outputs)
        )
        self.operation, self.preamble = operation, preamble

    def source(self, c_type):
        names, suffix = self.inputs + self.outputs, "f" if c_type == "float" else ""
        lines = [f"typedef {c_type} T;", self.preamble]
        lines += [f"T {f}{suffix}(T);" + f"\n#define {f} {f}f" * bool(suffix) for f in MATHS]
        lines += ["void run(long long _size, T **_arrays) {"]
        lines += ["for (long long i = 0; i < _size; i++) {"]
        for k, name in enumerate(names):
            lines += [f"{'const ' * (name in self.inputs)}T {name} = _arrays[{k}][i];"]
        lines += [self.operation]
        lines += [f"_arrays[{names.index(name)}][i] = {name};" for name in self.outputs]
        return "\n".join([*lines, "}}"])

    def __call__(self, *arguments):
        given = [each for each in arguments if isinstance(each, np.ndarray)]
        (dtype,), shape = {a.dtype for a in given}, np.broadcast_shapes(*(a.shape for a in given))
        inputs, outputs = arguments[: len(self.inputs)], arguments[len(self.inputs) :]
        outputs = outputs or tuple(np.full(shape, np.nan, dtype) for _ in self.outputs)
        assert [out.shape for out in outputs] == [shape] * len(self.outputs)
        arrays = [np.array(np.broadcast_to(a, shape), dtype, order="C") for a in inputs + outputs]
        pointers = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        compiled(self.source(C_TYPES[dtype]))(ctypes.c_longlong(arrays[0].size), pointers)
        for out, array in zip(outputs, arrays[len(inputs) :], strict=True):
            out[...] = array
        return outputs if len(outputs) > 1 else outputs[0]
