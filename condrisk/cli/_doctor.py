"""`condrisk doctor`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from condrisk._progress import printable, shown
from condrisk.cli._printing import new_table, show

if TYPE_CHECKING:
    from condrisk.engine._doctor import Diagnosis, KernelStatus


def doctor(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show versions, devices, kernels and threads, and check each device's numbers."""
    from condrisk.engine._doctor import diagnose

    with shown(outermost=False):
        diagnosis = diagnose()
    if as_json:
        print(json.dumps(asdict(diagnosis), indent=2))
    else:
        _report(diagnosis)
    if not diagnosis.passed:
        raise typer.Exit(1)


def _kernels(kernels: "KernelStatus") -> str:
    if kernels.name == "numpy":
        return f"none, so NumPy stands in: {kernels.problem or 'CONDRISK_KERNELS asks for it'}"
    return f"{kernels.name}, on {kernels.threads} thread{'s' * (kernels.threads > 1)}"


def _report(diagnosis: "Diagnosis") -> None:
    show("Versions")
    for package, version in diagnosis.versions.items():
        show(f"  {package} {version or 'is not installed'}")
    show("Devices", *(f"  {label}: {what}" for label, what in diagnosis.devices.items()))
    if diagnosis.no_gpu:
        print(printable(f"  No GPU. {diagnosis.no_gpu}"))
    show("Kernels", f"  {_kernels(diagnosis.kernels)}")
    pools = new_table("Threads for", "Library", "Version", "Threads")
    for pool in diagnosis.thread_pools:
        pools.add_row(*("" if value is None else str(value) for value in pool.values()))
    checks = new_table("Device", "Check", "Error", "Allowed", "Result")
    for check in diagnosis.checks:
        error = "" if check.error is None else f"{check.error:.1e}"
        result = "ok" if check.passed else "FAILED"
        checks.add_row(check.device, check.name, error, f"{check.tolerance:.0e}", result)
    show(pools, checks)
    for check in diagnosis.checks:
        if check.problem:
            print(printable(f"{check.device}, {check.name}: {check.problem}"))
    show("All checks passed." if diagnosis.passed else "Some checks failed.")
