"""Builds the kernels into a wheel, or in place for an editable install.

Without a C compiler, the one in the `ziglang` package is fetched for the build alone. Set
CONDRISK_TARGET to one of `_TARGETS` for a wheel that other machines can install.
"""

import os
import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_BUILD = runpy.run_path(str(Path(__file__).parent / "condrisk" / "kernels" / "_build.py"))
_ZIG = "ziglang==0.15.2"
# A wheel's platform tag, and Zig's name for it.
_TARGETS = {
    "manylinux_2_28_x86_64": "x86_64-linux-gnu.2.28",
    "manylinux_2_28_aarch64": "aarch64-linux-gnu.2.28",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [_ZIG] if _platform() or not _BUILD["system_compiler"]() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = Path(tempfile.mkdtemp())
        folder = _BUILD["LIBRARIES"] if version == "editable" else self._scratch
        target = _TARGETS.get(_platform())
        compiler = (not target and _BUILD["system_compiler"]()) or _BUILD["zig_compiler"](target)
        try:
            if compiler is None:
                raise _BUILD["BuildError"]("there is no C compiler")
            built = _BUILD["build"](folder, compiler, target=target)
        except _BUILD["BuildError"] as error:
            if target:
                raise
            self.app.display_warning(f"The kernels were not built, so NumPy stands in: {error}")
            return
        if version != "editable":
            here = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{_platform() or here}")
            for path in built:
                build_data["force_include"][str(path)] = f"condrisk/kernels/lib/{path.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)


def _platform() -> str:
    name = os.environ.get("CONDRISK_TARGET", "")
    if name and name not in _TARGETS:
        raise ValueError(f"CONDRISK_TARGET must be one of {', '.join(_TARGETS)}; got {name!r}")
    return name
