"""The speed table of docs/speed.md: python -m benchmarks.speed [--device cuda] [--only NAME]"""

import argparse
import os
import platform
from importlib import import_module

from threadpoolctl import threadpool_info

from benchmarks import _speed_means as means
from benchmarks import _speed_quantiles as quantiles
from benchmarks._common import publish
from condrisk._backend import Backend
from condrisk.errors import DeviceError
from condrisk.kernels._library import chosen

GROUPS = {
    "elm": means.elm,
    "rbf": means.rbf,
    "quantile": quantiles.quantile,
    "irls": quantiles.irls,
    "mlp": lambda device: import_module("benchmarks.nets").speed_rows(device),
    "revaluation": lambda device: import_module("benchmarks.revaluation").rows(device),
    "netting-sets": means.netting_sets,
    "ore": lambda device: import_module("benchmarks.ore_reading").rows(),
    "one-row": means.one_row,
}


def machine(device):
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = {f"{pool['internal_api']} ({pool.get('architecture', 'generic')})" for pool in pools}
    return {
        "Device": device,
        "System": f"{platform.system()} {platform.machine()}",
        "Cores": os.cpu_count(),
        "Kernels": chosen().name,
        "BLAS": ", ".join(sorted(blas)),
        "BLAS threads": max((pool["num_threads"] for pool in pools), default=""),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--only", choices=GROUPS, help="print one group; the page is not changed")
    options = parser.parse_args()
    try:
        Backend.choose(options.device, None)
    except DeviceError as error:
        parser.error(str(error))
    if options.only:
        publish(f"speed-{options.only}", GROUPS[options.only](options.device))
        return
    publish("speed", [row for group in GROUPS.values() for row in group(options.device)])
    publish("speed-machine", [machine(options.device)])


if __name__ == "__main__":
    main()
