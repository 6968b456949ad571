"""Where paths come from: cubes, and the readers that make them."""

from condrisk.scenarios._cube import Cube
from condrisk.scenarios._ore import read_ore

__all__ = ["Cube", "read_ore"]
