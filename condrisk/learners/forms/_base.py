"""What any piece of a function must offer.

Inputs come transposed, as (d, rows), so that each feature is one stretch of memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from condrisk._backend import Array, take_rows
from condrisk.kernels._forms import FormSpec
from condrisk.kernels._products import sum_over_rows
from condrisk.learners.forms._prior import Prior

Curvature: TypeAlias = tuple[list[Array], list[Array]]
"""Rows of the weighted Jacobian for the dense parameters; its rows' squared norms for the rest."""


class Run(NamedTuple):
    """A term's value on some rows, and its derivatives in the parameters there."""

    value: Array
    pullback: Callable[[Array], Array]
    """Row slopes -> the Jacobian times them."""
    curvature: Callable[[Array], Curvature]
    """Roots of row weights -> `Curvature`."""

    @classmethod
    def linear(cls, value: Array, jacobian: Array) -> "Run":
        """For a Jacobian, (parameters, rows), that is at hand."""
        return cls(value, partial(sum_over_rows, jacobian), lambda root: ([jacobian * root], []))


def design_at(design: Any, span: slice) -> Any:
    """What `Term.prepare` gave, for some of its rows."""
    if isinstance(design, list):
        return [design_at(each, span) for each in design]
    return (design[0][:, span], *design[1:]) if isinstance(design, tuple) else design[:, span]


def inputs_at(Z: Array, columns: np.ndarray) -> Array:
    """Some rows of the transposed inputs. Leading ones need no copy, and no upload of `columns`."""
    leading = np.array_equal(columns, np.arange(columns.size))
    return Z[: columns.size, :] if leading else take_rows(Z, columns)


class Term:
    """A family of functions of Z, indexed by a vector `theta` of length `size`."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def is_basis(self) -> bool:
        """Whether it is an intercept plus `Units`."""
        return False

    def prior(self) -> Prior:
        raise NotImplementedError

    def prepare(self, Z: Array) -> Any:
        """All that `run` needs of these rows and that does not depend on theta.

        It is an array with a column for each row, a tuple that starts with one, or a list of those.
        """
        return Z

    def run(self, theta: Array, design: Any) -> Run:
        return Run.linear(theta @ design, design)

    def gradient(self, theta: np.ndarray, Z: Array) -> Array:
        """The derivative in Z, (d, rows)."""
        raise NotImplementedError

    def negated(self, theta: np.ndarray) -> tuple["Term", np.ndarray]:
        """The term and parameters that give minus this function."""
        return self, -theta

    def spec(self) -> FormSpec | None:
        """The same function for the compiled kernel, or None if that has no such form."""
        return None
