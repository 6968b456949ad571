"""Every tail, basis and product, by the name that the command line and job files call it.

One line here adds one. The exports, saved models, the command line and the contract tests all read
these tables. A class is given as text, so that listing the names in `--help` imports nothing.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Entry:
    """One registered class.

    Attributes
    ----------
    address : str
        "module.Class", within the package of its registry.
    public : bool
        Whether that package exports it, and with it `condrisk`.
    command_line : bool
        Whether a flag may name it.
    series : bool
        For a tail: whether it models losses in time order, which a regression's residuals are not.
    """

    address: str
    public: bool = True
    command_line: bool = True
    series: bool = False


class Registry(Mapping[str, Any]):
    """From a name to its class, whose module is imported when it is looked up."""

    def __init__(self, package: str, **entries: Entry) -> None:
        self.package, self.entries = package, entries

    def __getitem__(self, name: str) -> Any:
        module, _, attribute = self.entries[name].address.rpartition(".")
        return getattr(import_module(f"{self.package}.{module}"), attribute)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def choices(self, *, series: bool = True) -> list[str]:
        """The names that a flag takes; without `series`, less the tails of a series."""
        entries = self.entries.items()
        return [name for name, e in entries if e.command_line and (series or not e.series)]

    def exports(self) -> dict[str, type]:
        """The public classes, by their own names. The rest are imported too, for `load`."""
        return {cls.__name__: cls for name, cls in self.items() if self.entries[name].public}


TAILS = Registry(
    "condrisk.learners.tails",
    auto=Entry("_auto.AutoTail"),
    gpd=Entry("_gpd.GPDTail"),
    hill=Entry("_hill.HillTail"),
    neural=Entry("_neural.NeuralTail"),
    normal=Entry("_normal.NormalTail"),
    robust=Entry("_robust.RobustParetoTail"),
    empirical=Entry("_empirical.EmpiricalTail"),
    garch=Entry("_garch.GARCHTail", series=True),
    maxima=Entry("_maxima.BlockMaxima", command_line=False),
)

BASES = Registry(
    "condrisk.learners.features",
    linear=Entry("_base.Linear"),
    polynomial=Entry("_polynomial.Polynomial"),
    spline=Entry("_spline.Spline"),
    elm=Entry("_elm.ELM"),
    rbf=Entry("_rbf.RBF"),
)

PRODUCTS = Registry(
    "condrisk.scenarios.products",
    swap=Entry("_swap.Swap"),
    swaption=Entry("_swaption.Swaption"),
    fx_forward=Entry("_forward.FXForward"),
    european_option=Entry("_european.EuropeanOption"),
    bermudan_option=Entry("_bermudan.BermudanOption"),
)
