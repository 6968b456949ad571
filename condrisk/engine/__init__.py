"""The jobs that run on simulated paths."""

from condrisk.engine._margin import DynamicMargin

__all__ = ["DynamicMargin"]
