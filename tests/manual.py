"""The manual's examples, and the files and clusters that they take for granted."""

import re
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd

from tests.scenarios.ore_input_writer import write_example
from tests.scenarios.ore_writer import Run, sparse_lines, write_lines

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NEEDS_A_GPU = re.compile(r'device="cuda"|solver="cuml"')
TRADE = '[[{}trades]]\ntype = "swap"\ncurrency = "EUR"\nfixed_rate = 0.03\nmaturity = 1\n'
JOB = f"""
[market]
base = "EUR"
rates.EUR = {{ curve = 0.03, mean_reversion = 0.03, volatility = 0.01 }}
rates.USD = {{ curve = 0.04, mean_reversion = 0.03, volatility = 0.01 }}
fx.USD = {{ spot = 0.9, volatility = 0.1 }}
[simulation]
paths = 200
times = [0.25, 0.75, 1]
[terms]
counterparty_hazard = 0.02
{TRADE.format("netting_sets.NAME.")}
"""


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def local_cluster():
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def write_ore_output(folder, sets=("CPTY_A", "CPTY_A")):
    """A run with market factors, and survival on each path."""
    base = Run(["close_out"], paths=200, sets=sets)
    base.write(folder)
    dates, paths = base.numeraire.shape
    market = 1 + np.random.default_rng(0).random((dates, paths, 4))
    market[..., -1] = base.numeraire
    header = [f"# dimDates   : {dates}", f"# dimSamples : {paths}", "# keys       : 4"]
    header += [
        "# 0,EUR-EURIBOR-3M",
        "# 0,USD-LIBOR-3M",
        "# 1,USD",
        "# 2,",
        "#date,sample,key,value",
    ]
    rows = (f"{j + 1},{k},{key},{value}" for (j, k, key), value in np.ndenumerate(market))
    write_lines(folder / "scenariodata.csv", [*header, *rows])
    survival = np.exp(-0.01 * market[None, ..., :1].cumsum(axis=1))
    write_lines(folder / "cptycube.csv", sparse_lines(["CPTY_A"], [0], survival))


def write_ore_runs(folder):
    write_ore_output(folder / "Output")
    for scenario in ("BASE", "eonia_up"):
        Run().write(folder / "Stress", "rawcube netcube", tag=f"_{scenario}")


def write_ore_example(folder):
    write_example(folder)
    for path in folder.glob("*/*"):
        if path.stem in ("cube", "rawcube", "netcube", "market") and path.suffix == ".csv":
            path.unlink()
        else:
            text = path.read_text().replace(">A<", ">CPTY_A<")
            path.write_text(re.sub(r",[AB],(ACME|TWIN)", ",CPTY_A,ACME", text))
    write_ore_output(folder / "Output")


def write_tables(folder):
    rng, n = np.random.default_rng(0), 600
    paths = pd.DataFrame(rng.standard_normal((n, 3)), columns=["spot", "vol", "loss"])
    paths.assign(id=range(n)).to_csv(folder / "paths.csv", index=False)
    paths.assign(loss=rng.standard_normal(n)).to_csv(folder / "today.csv", index=False)
    pd.DataFrame({"close": 100 * np.exp(0.01 * paths["loss"].cumsum())}).to_csv(
        folder / "prices.csv", index=False
    )
    pd.DataFrame({"claim": rng.pareto(4, n)}).to_excel(folder / "claims.xlsx", index=False)
    history = pd.DataFrame({"profit": paths["loss"], "ours": 2.33, "theirs": 2.5})
    history.to_csv(folder / "history.csv", index=False)


def write_partitions(folder):
    paths = pd.DataFrame(np.random.default_rng(0).random((1_000, 4)))
    (folder / "paths").mkdir()
    paths.set_axis(["spot", "rate", "loss", "weight"], axis=1).to_parquet(
        folder / "paths/0.parquet"
    )


def write_books(folder):
    """What the synopses call SOURCE, FOLDER and so on, with the manual's own TOML examples."""
    write_ore_output(folder / "SOURCE")
    for name in ("FOLDER", "BUMPED_FOLDER"):
        write_ore_output(folder / name, sets=("CPTY_A", "NAME"))
    (stress,), (terms,) = (blocks(DOCS / page, "toml") for page in ("sensitivities.md", "xva.md"))
    (folder / "JOB.toml").write_text(JOB + stress)
    (folder / "MOVED.toml").write_text(JOB.replace("curve = 0.03", "curve = 0.0301"))
    (folder / "new.toml").write_text(TRADE.format("") + "notional = 0.05\n")
    (folder / "terms.toml").write_text(terms)
    rate = np.random.default_rng(0).standard_normal((3, 200)).cumsum(axis=0).ravel()
    dates = np.repeat(["2026-01-16", "2026-01-30", "2026-02-13"], 200)
    cube = {"date": dates, "path": np.tile(range(200), 3), "value": 10 * rate, "rate": rate}
    pd.DataFrame(cube).to_csv(folder / "cube.csv", index=False)


INPUTS = {
    "command-line.md": write_tables,
    "dask.md": write_partitions,
    "margin.md": write_books,
    "ore.md": write_ore_example,
    "ore-files.md": write_ore_runs,
    "sensitivities.md": write_books,
    "xva.md": write_books,
}


def run_gpu_examples():
    """Run each block that needs a GPU. The stand-in stays, so this takes a process of its own."""
    from tests.gpu import stand_in

    stand_in.install()
    sys.modules["dask_cuda"] = types.SimpleNamespace(LocalCUDACluster=local_cluster)
    for page in PAGES:
        for block in filter(NEEDS_A_GPU.search, blocks(page)):
            waits = stand_in.WAITS.total()
            exec(compile(block, str(page), "exec"), {"__name__": "__main__"})
            assert stand_in.WAITS.total() > waits, f"{page.name} never used the device"
            print(page.name)


if __name__ == "__main__":
    run_gpu_examples()
