"""The errors and warnings that condrisk raises."""

__all__ = [
    "CondriskWarning",
    "ConvergenceWarning",
    "CoverageWarning",
    "DataWarning",
    "DeviceError",
    "FileFormatError",
    "HorizonWarning",
    "InputError",
    "SpeedWarning",
    "TailWarning",
]


class InputError(ValueError):
    """An argument or a data set that cannot be used; the message says which, and why."""


class FileFormatError(InputError):
    """A file that is missing, truncated or inconsistent; the message names it."""


class DeviceError(InputError):
    """A device that was asked for is not available."""


class CondriskWarning(UserWarning):
    """Base of every warning from condrisk, so that one filter can catch them all."""


class ConvergenceWarning(CondriskWarning):
    """A solver stopped short of its tolerance."""


class CoverageWarning(CondriskWarning):
    """A fitted quantile is breached far more or less often than its level says."""


class TailWarning(CondriskWarning):
    """A tail estimate is infinite, on a boundary, or beyond what the data supports."""


class DataWarning(CondriskWarning):
    """The data can be used, but something about it may make the result misleading."""


class HorizonWarning(DataWarning):
    """A cube's dates end before its trades do, so the adjustments leave out the rest."""


class SpeedWarning(CondriskWarning):
    """The results are right, but come far more slowly than they could."""
