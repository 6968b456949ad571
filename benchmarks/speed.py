"""The speed table of docs/speed.md: python -m benchmarks.speed [--device cuda] [--only NAME]"""

import os
import platform

from threadpoolctl import threadpool_info

from benchmarks import _speed_means as means
from benchmarks import _speed_quantiles as quantiles
from benchmarks import nets, ore_reading, revaluation
from benchmarks._common import command, publish, show, update
from condrisk._backend import Backend
from condrisk.errors import DeviceError
from condrisk.kernels._library import chosen

GROUPS = {
    "elm": means.elm,
    "rbf": means.rbf,
    "quantile": quantiles.quantile,
    "irls": quantiles.irls,
    "mlp": nets.speed_rows,
    "revaluation": revaluation.rows,
    "netting-sets": means.netting_sets,
    "ore": lambda device, quick: ore_reading.rows(quick),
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
    parser = command(__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--only", choices=GROUPS, help="print one group; the page is not changed")
    options = parser.parse_args()
    try:
        Backend.choose(options.device, None)
    except DeviceError as error:
        parser.error(str(error))
    device, quick = options.device, options.quick
    if quick:
        print("The sizes are tiny, whatever the labels say.\n")
    if not options.only:
        update("speed", [row for group in GROUPS.values() for row in group(device, quick)], quick)
        publish("speed-machine", [machine(device)], quick)
    elif rows := GROUPS[options.only](device, quick):
        show(rows)


if __name__ == "__main__":
    main()
