"""`condrisk export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from condrisk._progress import printable


def export(
    model: Annotated[Path, Argument(metavar="MODEL", help="From condrisk fit or condrisk.save.")],
    out: Annotated[Path, Argument(metavar="OUT", help="The ONNX file to write.")],
) -> None:
    """Write a saved model as ONNX, to run from C++ or Java.

    It takes a mean, quantile, risk or margin model, and needs the onnx extra. The file's metadata
    names the columns of its input.

    Example: condrisk export risk.condrisk risk.onnx
    """
    from condrisk.engine import export_onnx, load
    from condrisk.io._atomic import check_not_inputs

    check_not_inputs([out], model)
    export_onnx(load(model), out)
    print(printable(f"Wrote {out}"))
