"""The hidden layer's kernel against its array version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from condrisk._backend import MEMORY
from condrisk.kernels import _layers
from condrisk.kernels._library import NUMPY, using
from condrisk.learners.data._rows import Rows
from condrisk.learners.estimators._lead import Spread
from condrisk.learners.features import ELM, RBF, Linear, Polynomial, Spline
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._elm import ProjectionLayer
from condrisk.learners.features._kernels import KERNELS
from condrisk.learners.solvers._blocks import WIDEST_FUSED
from condrisk.learners.solvers._design import DesignMatrix
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._sums import Sweep, accumulate

pytestmark = pytest.mark.usefixtures("instruction_set")

BASES = [
    *(ELM(21, activation) for activation in ACTIVATIONS),
    *(RBF(21, kernel) for kernel in KERNELS),
    ELM(21, direct_link=False),
    RBF(21, direct_link=False),
    Spline(),
    Linear(),
]
ROUNDING = {np.float32: 2e-5, np.float64: 1e-13}
each_precision = pytest.mark.parametrize("dtype", ROUNDING)


def problem(basis, n=300, d=3, targets=1, weighted=False):
    """The scaler and the layer come from other rows, so that there may be just one."""
    rng = np.random.default_rng(0)
    X = 1e6 + rng.standard_normal((n + 100, d)) * np.arange(1, d + 1)
    placed, weights = Rows.of(X[n:]), rng.lognormal(size=n) if weighted else None
    rows = Rows(X[:n], placed.scaler, weights)
    return basis._layer(placed, rng), rows, rng.standard_normal((n, targets))


def assert_as_arrays(work, dtype=np.float64):
    """`work` gives a list of arrays, each to rounding of its largest finite entry."""
    found = work()
    with using(NUMPY), np.errstate(all="ignore"):
        expected = work()
    for ours, theirs in zip(found, expected, strict=True):
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=1.0)
        assert_allclose(ours, theirs, rtol=0, atol=ROUNDING[dtype] * size, strict=True)


def everything(layer, rows, Y, dtype):
    sums, Z = accumulate(layer, rows, Y, dtype), rows.block(dtype=dtype)
    coef = np.random.default_rng(1).standard_normal((1 + layer.width, Y.shape[1]))
    return [layer(Z), Readout(layer, coef[1:], coef[0])(Z), sums.gram, sums.cross, sums.magnitudes]


@each_precision
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_every_kind_of_unit(basis, dtype):
    layer, rows, Y = problem(basis, targets=2, weighted=True)
    assert layer.compiled(rows.X, dtype, rows.scaler) is not None
    assert_as_arrays(lambda: everything(layer, rows, Y, dtype), dtype)


@each_precision
@pytest.mark.parametrize(
    ("n", "d", "units", "targets"),
    [
        (1, 1, 1, 1),
        (7, 15, 16, 1),
        (17, 14, 1, 3),
        (127, 16, 14, 17),
        (129, 2, 3, 40),
        (257, 33, 67, 2),
        (2049, 7, 40, 1),
        (4100, 31, 0, 5),
    ],
)
def test_ragged_sizes(n, d, units, targets, dtype):
    layer, rows, Y = problem(ELM(units) if units else Linear(), n, d, targets, weighted=n % 2)
    assert_as_arrays(lambda: everything(layer, rows, Y, dtype), dtype)


def test_no_rows_give_no_features():
    layer, rows, _ = problem(ELM(5))
    assert layer(rows.block()[:0]).shape == (0, 8)
    assert Readout(layer, np.ones((8, 2)), np.ones(2))(rows.block()[:0]).shape == (0, 2)


def test_a_layer_too_wide_to_fuse():
    layer, rows, Y = problem(ELM(WIDEST_FUSED), n=20)
    assert_as_arrays(lambda: everything(layer, rows, Y, np.float64))


def test_units_of_another_form_are_left_to_the_arrays():
    layer, rows, _ = problem(Polynomial())
    assert layer.compiled(rows.X, np.float64) is None


def unaligned(array):
    moved = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1).reshape(array.shape)
    moved[...] = array
    return moved


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(np.repeat(array, 2, 0), 3, -1)[::2, ..., ::3],
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "unaligned": unaligned,
    "read-only": read_only,
}


@pytest.mark.parametrize("stored", ROUNDING)
@pytest.mark.parametrize("layout", [*LAYOUTS, "memory-mapped"])
def test_the_layout_of_the_inputs_changes_no_bit(layout, stored, tmp_path):
    def laid(array):
        if layout in LAYOUTS:
            return LAYOUTS[layout](array)
        np.save(path := tmp_path / f"{id(array)}.npy", array)
        return np.load(path, mmap_mode="r")

    layer, rows, Y = problem(RBF(9), targets=2, weighted=True)
    arrays = [array.astype(stored) for array in (rows.X, Y, rows.weights[:, None])]
    kernel = layer.compiled(rows.X, np.float32, rows.scaler)
    X, Y, weights = map(laid, arrays)
    plain = [array.astype(np.float64) for array in arrays]
    expected = kernel.gram(plain[0], plain[1], plain[2][:, 0])
    assert_array_equal(kernel.gram(X, Y, weights[:, 0]), expected)


@each_precision
def test_constant_and_repeated_columns_are_passed_over(dtype):
    X = np.random.default_rng(0).standard_normal((200, 5))
    X[:, 0], X[:, 3] = 7.0, X[:, 1]
    rows = Rows.of(X)
    layer = ELM(10)._layer(rows, np.random.default_rng(0))
    assert rows.d == 3
    assert_as_arrays(lambda: everything(layer, rows, X[:, 2:3], dtype), dtype)


@each_precision
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_extreme_inputs(basis, dtype):
    layer, rows, _ = problem(basis, n=20)
    for size in (0.0, 1e-40, 1e-6, 50.0, 1e3, 1e15):
        Z = (size * rows.block()).astype(dtype)
        assert np.isfinite(layer(Z)).all()
        assert_as_arrays(lambda Z=Z: [layer(Z)[:, layer.linear :]], dtype)


@each_precision
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_activations_hold_every_digit(activation, dtype):
    v = np.r_[np.linspace(-50, 50, 4001), -800, -100, 100, 800].astype(dtype)[:, None]
    found = ProjectionLayer(0, np.array([[0.0, 1.0]]), activation)(v)
    expected, eps = ACTIVATIONS[activation].value(v.astype(np.float64)), np.finfo(dtype).eps
    assert_allclose(found, expected, rtol=3 * eps, atol=3 * eps)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_nan_spoils_its_own_row_alone(basis):
    layer, rows, _ = problem(basis, n=20)
    Z = rows.block()
    clean, Z[9, 1] = layer(Z), np.nan
    assert np.isnan(layer(Z)[9, layer.linear :]).all()
    assert_array_equal(np.delete(layer(Z), 9, 0), np.delete(clean, 9, 0))


def test_an_overflow_in_float32_shows_in_the_sums():
    layer, rows, Y = problem(ELM(10))
    rows.X[5, 0] = 1e30
    assert not np.isfinite(layer.compiled(rows.X, np.float32, rows.scaler).gram(rows.X, Y)).all()


@each_precision
def test_weights_of_every_size(dtype):
    layer, rows, Y = problem(ELM(10))
    rows = Rows(rows.X, rows.scaler, np.r_[0.0, np.logspace(-300, 8, rows.n - 1)])
    assert_as_arrays(lambda: [accumulate(layer, rows, Y, dtype).gram], dtype)


@each_precision
@pytest.mark.parametrize("memory", [MEMORY, 40_000], ids=["held", "rebuilt"])
def test_repeated_passes(memory, dtype):
    layer, rows, Y = problem(ELM(30), 700, weighted=True)
    beta, index = np.linspace(-1, 1, 34), np.arange(0, 700, 9)

    def work():
        sweep = Sweep(layer, rows, dtype, memory, hold=memory == MEMORY)
        sums = sweep.sums(Y)
        crosses = [sweep.retarget(sums, targets).cross for targets in (Y * Y, np.cos(Y))]
        design = DesignMatrix(layer, rows, dtype, memory)
        products = design.times(beta), design.total(Y[:, 0]), design.take(index)
        return [*crosses, *products, design.gram(index, rows.weights[index])]

    assert_as_arrays(work, dtype)


def test_the_spread_of_inputs():
    _, rows, _ = problem(Linear(), 2100, weighted=True)
    u = np.column_stack([np.ones(rows.n), rows.X - rows.X[0]])
    assert_allclose(Spread.of(rows).products, (u.T * rows.weights) @ u, rtol=1e-11)


@each_precision
def test_the_number_of_threads_changes_no_bit(dtype, monkeypatch):
    layer, rows, Y = problem(RBF(20), 11_000, weighted=True)
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(_layers, "thread_limit", lambda threads=threads: threads)
        results.append([array.tobytes() for array in everything(layer, rows, Y, dtype)])
    assert results[0] == results[1] == results[2]


def test_a_row_is_predicted_alike_in_any_batch():
    layer, rows, _ = problem(ELM(30))
    readout, Z = Readout(layer, np.linspace(-1, 1, 33)[:, None], np.ones(1)), rows.block()
    assert_array_equal([readout(Z[i : i + 1])[0] for i in range(40)], readout(Z)[:40])


def test_arrays_of_the_wrong_shape_never_reach_the_kernel():
    layer, rows, Y = problem(ELM(5))
    X, kernel = rows.X, layer.compiled(rows.X, np.float64, rows.scaler)
    for call in (
        lambda: layer(X[:, :2]),
        lambda: kernel.gram(X[:, :2]),
        lambda: kernel.gram(X, Y[1:]),
        lambda: kernel.gram(X, Y, np.ones(rows.n, int)),
        lambda: kernel.readout(X, np.ones((8, 1))),
        lambda: kernel.features(X, np.empty((rows.n, 10))),
        lambda: kernel.features(X, np.empty((rows.n, 9), order="F")),
        lambda: kernel.features(X, np.empty((rows.n, 9), np.float32)),
    ):
        with pytest.raises(ValueError, match=r"not made for|kernel needs|must have|cannot take"):
            call()
    with pytest.raises(IndexError):
        layer.compiled(X[:, :2], np.float64, rows.scaler)
