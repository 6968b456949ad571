"""Every class that a saved model may hold, by its name in the file.

A file can only pick from this table, so loading never imports or runs what it names. The names
and the classes' fields are the file format: to change one, raise `FORMAT_VERSION` and add a
migration in `_saving.py`.
"""

from condrisk.engine.margin import _inputs as _margin_inputs
from condrisk.engine.margin import _learned as _margin_learned
from condrisk.engine.margin import _model as _margin
from condrisk.engine.margin import _polynomial as _margin_polynomial
from condrisk.learners import (
    MeanRegressor,
    QuantileRegressor,
    RiskRegressor,
    _contracts,
    _surfaces,
    features,
    neural,
    tails,
)
from condrisk.learners.data import _lead, _rows
from condrisk.learners.estimators import _base as _estimator
from condrisk.learners.estimators import _stream
from condrisk.learners.features import _base, _elm, _polynomial, _rbf, _spline
from condrisk.learners.forms import _composite, _net, _payoffs, _prior, _terms
from condrisk.learners.methods import _degenerate, _joint, _levels
from condrisk.learners.methods.staged import _cascade, _shape
from condrisk.learners.methods.staged import _model as _models
from condrisk.learners.neural import _network
from condrisk.learners.selection import _blend
from condrisk.learners.solvers import _readout, _scoring, _sums
from condrisk.learners.tails import (
    _curve,
    _gev_likelihood,
    _power_law,
    _robust_measures,
    _sample,
    _spacing_net,
    _volatility,
    _worst_case,
)
from condrisk.learners.tails import _queries as _law

MODELS: dict[str, type] = {
    "MeanRegressor": MeanRegressor,
    "QuantileRegressor": QuantileRegressor,
    "RiskRegressor": RiskRegressor,
    "DynamicMargin": _margin.DynamicMargin,
    "AutoTail": tails.AutoTail,
    "BlockMaxima": tails.BlockMaxima,
    "EmpiricalTail": tails.EmpiricalTail,
    "GARCHTail": tails.GARCHTail,
    "GPDTail": tails.GPDTail,
    "HillTail": tails.HillTail,
    "NeuralTail": tails.NeuralTail,
    "NormalTail": tails.NormalTail,
    "RobustParetoTail": tails.RobustParetoTail,
}
"""What a file may be of."""

KINDS: dict[str, type] = MODELS | {
    "ELM": features.ELM,
    "Linear": features.Linear,
    "MLP": neural.MLP,
    "Polynomial": features.Polynomial,
    "RBF": features.RBF,
    "Spline": features.Spline,
    "fit": _estimator.FitState,
    "fit.journal": _contracts.FitLog,
    "fit.report": _contracts.SolverReport,
    "fit.scaler": _rows.Scaler,
    "fit.trial": _contracts.CandidateScore,
    "layer.linear": _base.HiddenLayer,
    "layer.monomial": _polynomial.MonomialLayer,
    "layer.network": _network.FrozenLayers,
    "layer.projection": _elm.ProjectionLayer,
    "layer.radial": _rbf.RadialLayer,
    "layer.spline": _spline.BendLayer,
    "margin.inputs": _margin_inputs.MarginInputs,
    "margin.learned": _margin_learned.LearnedMargin,
    "margin.polynomial": _margin_polynomial.PolynomialMargin,
    "risk.atom": _models.WithAtom,
    "risk.by_level": _levels.ByLevel,
    "risk.certain": _degenerate.Certain,
    "risk.discrete": _models.Discrete,
    "risk.joint": _joint.Joint,
    "risk.ladder": _shape.QuantileMap,
    "risk.staged": _models.Staged,
    "risk.table": _law.TailGrid,
    "risk.unconditional": _degenerate.Unconditional,
    "stream": _stream.Stream,
    "stream.chunk": _stream.Chunk,
    "stream.spread": _lead.Spread,
    "stream.summary": _stream.Summary,
    "stream.sums": _sums.Sums,
    "surface.blend": _blend.Blend,
    "surface.candidate": _scoring.FittedForm,
    "surface.cascade": _cascade.Cascade,
    "surface.flat": _surfaces.Flat,
    "surface.network": _network.Network,
    "surface.reading": _surfaces.Reading,
    "surface.readout": _readout.Readout,
    "surface.stack": _surfaces.Stack,
    "surface.stage": _cascade.Stage,
    "tail.ambiguity": _worst_case.Ambiguity,
    "tail.curve": _curve.Curve,
    "tail.filter": _volatility.Filter,
    "tail.maxima": _gev_likelihood.Maxima,
    "tail.pareto_law": _robust_measures.ParetoLaw,
    "tail.power_law": _power_law.PiecewisePower,
    "tail.sample": _sample.Sample,
    "tail.spacing_net": _spacing_net.SpacingNet,
    "term.affine": _terms.Affine,
    "term.extreme": _payoffs.Extreme,
    "term.gamma": _terms.Gamma,
    "term.hinges": _terms.Hinges,
    "term.linked": _payoffs.Linked,
    "term.log_magnitude": _composite.LogMagnitude,
    "term.net": _net.Net,
    "term.prior": _prior.Prior,
    "term.sum": _composite.Sum,
    "term.units": _terms.Units,
}
