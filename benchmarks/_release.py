"""Run a benchmark's function in a fresh process, on this checkout or on version 0.1.0."""

import atexit
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks._common import ROOT

RELEASE = "713b92f"  # version 0.1.0
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# These pin OpenBLAS to slower code than it would choose.
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


@cache
def release() -> Path | None:
    """A folder that holds version 0.1.0; None, after saying why, if git cannot give it."""
    folder = Path(tempfile.mkdtemp(prefix="condrisk-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = folder / "release.tar"
    command = ["git", "-C", str(ROOT), "archive", "-o", str(archive), RELEASE, "condrisk"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = " ".join(str(getattr(error, "stderr", error)).split())
        print(f"skipped: 0.1.0, as it needs commit {RELEASE} in git's history ({cause})")
        return None
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


def run_on(folder: Path, function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Any:
    """`function(*arguments)` with the condrisk in `folder`, which is `ROOT` or `release()`.

    The function is a benchmark's own, of plain arguments and results, and uses only public names.
    """
    module = sys.modules[function.__module__].__spec__.name  # Its real name, even under `-m`.
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    environment |= dict.fromkeys(_THREADS, str(threads))
    environment["PYTHONPATH"] = os.pathsep.join(map(str, (folder, ROOT)))
    with tempfile.TemporaryDirectory() as scratch:
        exchange = Path(scratch, "call")
        exchange.write_bytes(pickle.dumps((folder, module, function.__name__, arguments)))
        command = [sys.executable, "-P", "-m", "benchmarks._release", str(exchange)]
        subprocess.run(command, check=True, env=environment)
        return pickle.loads(exchange.read_bytes())


def _serve(exchange: Path) -> None:
    folder, module, name, arguments = pickle.loads(exchange.read_bytes())
    found = Path(import_module("condrisk").__file__).parents[1]
    if not found.samefile(folder):
        raise RuntimeError(f"condrisk was to come from {folder}, but came from {found}")
    exchange.write_bytes(pickle.dumps(getattr(import_module(module), name)(*arguments)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
