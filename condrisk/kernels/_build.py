"""Compiles the kernels: one shared library for each instruction set.

It imports the standard library alone, so that the build hook can run it before anything is
installed. In a checkout, `python -m condrisk.kernels._build` rebuilds them in place.
"""

import argparse
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

SOURCES = Path(__file__).parent / "c"
LIBRARIES = Path(__file__).parent / "lib"

INSTRUCTION_SETS = {
    "baseline": (),
    "avx2": ("-mavx2", "-mfma"),
    "avx512": ("-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"),
}
"""Compiler flags, in the order of `vector_level` in processor.c. The baseline is SSE2 or NEON."""

_UNTYPED = ("processor.c", "tasks.c")
_FLAGS = ("-std=gnu11", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden")


class BuildError(Exception):
    """The compiler is missing or failed; the message has its words."""


def library_name(instruction_set: str) -> str:
    """It holds a digest of the sources, so that a stale build is never loaded."""
    texts = (path.read_text("utf-8") for path in sorted(SOURCES.glob("*.[ch]")))
    digest = hashlib.sha256("".join(texts).encode()).hexdigest()[:12]
    return f"{instruction_set}-{digest}.bin"


def system_compiler() -> list[str] | None:
    """$CC, or else the GCC or Clang on the path, if it can build a library with threads."""
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    for command in map(shlex.split, names):
        if not shutil.which(command[0]):
            continue
        with tempfile.TemporaryDirectory() as folder:
            source, probe = SOURCES / "tasks.c", Path(folder, "probe.bin")
            try:
                _run([*command, "-fPIC", "-shared", source, "-o", probe])
            except BuildError:
                continue
        return command
    return None


def zig_compiler(target: str | None = None) -> list[str] | None:
    """The Clang in the `ziglang` package, for the baseline processor of a Zig `target`."""
    if find_spec("ziglang") is None:
        return None
    aim = ["-target", target] if target else []
    return [sys.executable, "-m", "ziglang", "cc", *aim, "-mcpu=baseline", "-g0"]


def instruction_flags(compiler: Sequence[str], instruction_set: str) -> list[str]:
    # Zig turns off whatever is not asked for, and its Clang counts the wide registers apart.
    wide = ["-mevex512"] if instruction_set == "avx512" and "ziglang" in compiler else []
    return [*INSTRUCTION_SETS[instruction_set], *wide]


def build(
    folder: Path, compiler: Sequence[str], flags: Sequence[str] = (), target: str | None = None
) -> list[Path]:
    """The libraries, written to `folder` in place of any others. `target` is as in Zig."""
    machine = (target or platform.machine()).lower()
    names = list(INSTRUCTION_SETS) if machine.startswith(("x86_64", "amd64")) else ["baseline"]
    windows = "windows" in (target or platform.system()).lower()
    command = [*compiler, *_FLAGS, *(() if windows else ("-fPIC", "-pthread")), *flags]
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        built = list(pool.map(lambda name: _library(folder, command, name), names))
    for stale in set(folder.glob("*.bin")) - set(built):
        stale.unlink()
    return built


def _library(folder: Path, command: list[str], instruction_set: str) -> Path:
    command = [*command, *instruction_flags(command, instruction_set)]
    target = folder / library_name(instruction_set)
    with tempfile.TemporaryDirectory() as scratch:
        objects = []
        for source in sorted(SOURCES.glob("*.c")):
            for bits in (64,) if source.name in _UNTYPED else (32, 64):
                objects.append(Path(scratch, f"{source.stem}{bits}.o"))
                _run([*command, f"-DBITS={bits}", "-c", source, "-o", objects[-1]])
        linked = Path(scratch, "library.bin")
        _run([*command, "-shared", *objects, "-o", linked])
        # A process that has the old file mapped must keep it, so it is replaced, not overwritten.
        Path(shutil.copy(linked, target.with_suffix(".partial"))).replace(target)
    return target


def _run(command: Sequence[str | Path]) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]}: {error}") from None
    if done.returncode:
        raise BuildError(f"{shlex.join(map(str, command))}\n{done.stderr}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the kernels in place.")
    flags = parser.parse_known_args()[1]
    compiler = system_compiler() or zig_compiler()
    if compiler is None:
        sys.exit("there is no C compiler; install GCC or Clang, or run: pip install ziglang")
    try:
        build(LIBRARIES, compiler, flags)
    except BuildError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
