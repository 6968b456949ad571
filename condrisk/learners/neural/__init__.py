"""Neural networks: trained in torch, kept and evaluated as plain arrays."""

from condrisk.learners.neural._mlp import MLP

__all__ = ["MLP"]
