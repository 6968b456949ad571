"""Prints pip constraints that hold each library at the oldest release that condrisk accepts."""

import re
import tomllib
from pathlib import Path

# The extras that users install and that work without a GPU.
EXTRAS = ("dask", "garch", "onnx")


def floor(requirement: str) -> str:
    """`name[extra]>=1.2,<2; marker` as `name==1.2`."""
    found = re.match(r"([\w.-]+)(?:\[.*?\])?>=([\w.]+)", requirement)
    if found is None:
        raise ValueError(f"pyproject.toml: {requirement!r} must begin with a floor, as name>=1.2")
    return f"{found[1]}=={found[2]}"


def main() -> None:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    optional = (each for extra in EXTRAS for each in project["optional-dependencies"][extra])
    print(*map(floor, (*project["dependencies"], *optional)), sep="\n")


if __name__ == "__main__":
    main()
