"""A tiny run in ORE's formats, with known numbers."""

import numpy as np

DATES = ["2020-01-01", "2020-01-15", "2020-01-29", "2020-02-12", "2020-02-26"]
REPORT = "#Id,NettingSet,DateIndex,Date,Sample,Depth,Value"


def write_run(folder, sets=("A", "A"), paths=80, flows=False, seed=0):
    """Write the four files; return the stored values (trade, date, path, depth) and numeraire."""
    rng = np.random.default_rng(seed)
    n, depth = len(DATES) - 1, 3 if flows else 2
    stored = (100 + 10 * rng.standard_normal((len(sets), n, paths, depth))).round(4)
    stored[0, -1] = 0
    market = 1 + rng.random((n, paths, 2))
    lag = "" if flows else "<CloseOutLag>2W</CloseOutLag>"
    sizes = {"numIds": len(sets), "numDates": n, "samples": paths, "depth": depth}
    cube = [f"# {key:10} : {value}" for key, value in ({"asof": DATES[0]} | sizes).items()]
    cube += ["# dates      : ", *(f"# {day}" for day in DATES[1:]), "# ids        : "]
    cube += [f"# T{i}" for i in range(len(sets))]
    cube += [f"# scenGenDta : {lag}", f"# storeFlows : {str(flows).lower()}", "#id,date,sample"]
    raw, net = [REPORT], [REPORT]
    for i, name in enumerate(sets):
        cube.append(f"{i},0,0,0,7")
        raw.append(f"T{i},{name},0,{DATES[0]},0,0,7")
        for (j, k, d), value in np.ndenumerate(stored[i]):
            raw.append(f"T{i},{name},{j + 1},{DATES[j + 1]},{k + 1},{d},{value}")
            cube += [f"{i},{j + 1},{k},{d},{value}"] * bool(value)
    for name in sorted(set(sets)):
        net.append(f"{name},,0,{DATES[0]},0,0,7")
        net += [f"{name},,{j + 1},{DATES[j + 1]},{k + 1},0,5" for j, k in np.ndindex(n, paths)]
    scenarios = [f"# dimDates   : {n}", f"# dimSamples : {paths}", "# keys       : 2"]
    scenarios += ["# 1,USD", "# 2,", "#date,sample,key,value"]
    scenarios += [f"{j + 1},{k},{key},{value}" for (j, k, key), value in np.ndenumerate(market)]
    folder.mkdir(exist_ok=True)
    for name, lines in {"cube": cube, "rawcube": raw, "netcube": net, "market": scenarios}.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return stored, market[:, :, 1]
