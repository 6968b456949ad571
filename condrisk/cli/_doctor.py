"""`condrisk doctor`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from condrisk._progress import printable, shown
from condrisk.cli._printing import new_table, show
from condrisk.errors import InputError

if TYPE_CHECKING:
    from condrisk.engine._doctor import Diagnosis, KernelStatus
    from condrisk.engine._doctor_benchmark import BenchmarkRun


def doctor(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also time Nguyen's experiments on each device.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Shrink the benchmark, only to see that it runs.")
    ] = False,
) -> None:
    """Show versions, devices, kernels and threads, and check each device's numbers."""
    from condrisk.engine._doctor import diagnose
    from condrisk.engine._doctor_benchmark import run_benchmark

    if quick and not benchmark:
        raise InputError("--quick needs --benchmark")
    with shown(outermost=False):
        diagnosis = diagnose()
        runs = run_benchmark(quick) if benchmark else []
    passed = diagnosis.passed and all(run.passed for run in runs)
    if as_json:
        timed = {"benchmark": [asdict(run) for run in runs]} if benchmark else {}
        print(json.dumps(asdict(diagnosis) | timed | {"passed": passed}, indent=2))
    else:
        _report(diagnosis)
        if runs:
            _report_benchmark(runs)
        show("All checks passed." if passed else "Some checks failed.")
    if not passed:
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


def _report_benchmark(runs: "list[BenchmarkRun]") -> None:
    table = new_table("Experiment", "Method", "Device", "Seconds", "Error", "Paper", "From CPU")
    for run in runs:
        numbers = (run.seconds, ".2f"), (run.error, ".3f"), (run.paper_error, ".3f")
        cells = ["" if x is None else f"{x:{how}}" for x, how in (*numbers, (run.from_cpu, ".0e"))]
        table.add_row(run.experiment, run.method, run.device, *cells)
    show(table, "Seconds are for a fit. Errors are out of sample, over the truth's deviation.")
    for run in runs:
        for note in [f"FAILED: {run.problem}"] if run.problem else run.warnings:
            print(printable(f"{run.device}, {run.experiment}, {run.method}: {note}"))
