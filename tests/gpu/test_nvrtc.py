"""Every fused kernel, in the code that CuPy generates for it, through NVIDIA's compiler."""

import numpy as np
import pytest

from condrisk.kernels._fused import FUSED
from condrisk.learners.selection import _candidates  # noqa: F401  # it imports every kernel

cupy = pytest.importorskip("cupy", reason="needs the gpu extra, as in `make gpu-check`")

ARRAY, INDEXER = 1, 2  # CuPy's kinds of argument


def generated(kernel, dtype):
    """CuPy's own source for a call on strided matrices, which it would only make for a GPU."""
    from cupy._core import _carray, _kernel

    array = _kernel._ArgInfo(ARRAY, cupy.ndarray, np.dtype(dtype), 2, False, True)
    indexer = _kernel._ArgInfo(INDEXER, _carray.Indexer, None, 2, True, True)
    types = _kernel._TypeMap((("T", np.dtype(dtype)),))
    arguments = (array,) * kernel.nargs + (indexer,)
    return _kernel._get_elementwise_kernel_code(
        arguments, types, kernel.params, kernel.operation, kernel.name, kernel.preamble
    )


def compiled(code):
    """Machine code, by CuPy's headers and options. Its own `compile` would ask for a device."""
    from cupy._core import core
    from cupy_backends.cuda.libs import nvrtc

    includes = "".join(f"#include <{header}>\n" for header in core._cupy_header_list)
    options = core.assemble_cupy_compiler_options(())
    options += ("-arch=sm_80", "--device-as-default-execution-space")
    program = nvrtc.createProgram(includes + code, "kernel.cu", (), ())
    try:
        nvrtc.compileProgram(program, options)
        return nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError:
        raise SyntaxError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUSED)
def test_it_compiles(name, dtype):
    assert FUSED[name].name.encode() in compiled(generated(FUSED[name].kernel, dtype))


def test_a_mistake_would_not():
    kernel = cupy.ElementwiseKernel("", "T x", "x = undeclared;", "mistaken")
    with pytest.raises(SyntaxError, match="undeclared"):
        compiled(generated(kernel, np.float32))
