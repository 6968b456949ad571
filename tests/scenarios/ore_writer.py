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


NULL = 3.4028234663852886e38


class Run:
    """Two uncollateralised trades whose files agree, with any of ORE's depths."""

    def __init__(self, depths=(), sticky=False, paths=40, sets=("A", "A")):
        rng, shape = np.random.default_rng(1), (len(sets), len(DATES) - 1, paths)
        self.depths, self.sticky, self.sets = depths, sticky, sets
        self.numeraire = 1 + 0.1 * rng.random(shape[1:])
        self.value = (30 + 100 * rng.standard_normal(shape)).round(4)
        self.received, self.paid = (sign * rng.random(shape).round(4) for sign in (9, -4))
        self.close_out = (self.value * self.numeraire + rng.standard_normal(shape)).round(4)
        self.today = np.array([7.0, 5.0])

    def write(self, folder, files="cube scenariodata rawcube netcube", old=False, view=1, tag=""):
        folder.mkdir(exist_ok=True)
        held = {
            "close_out": [self.close_out],
            "exercise": [np.full(self.value.shape, NULL)],
            "flows": [self.received, self.paid],
        }
        stored = np.stack([self.value, *(g for name in self.depths for g in held[name])], axis=-1)
        lag = "<CloseOutLag>2W</CloseOutLag>" * ("close_out" in self.depths)
        mode = f"<MporMode>{'Sticky' if self.sticky else 'Actual'}Date</MporMode>"
        flows = str("flows" in self.depths).lower()
        more = [] if old else [f"# scenGenDta : {lag}{mode}", f"# storeFlows : {flows}"]
        trades, names = ["T0", "T1"], sorted(set(self.sets))
        netting = view * np.array([[owner == name for owner in self.sets] for name in names])
        netted = np.tensordot(netting, self.value, 1)[..., None]
        market = [f"# dimDates   : {len(DATES) - 1}", f"# dimSamples : {stored.shape[2]}"]
        market += ["# keys       : 1", "# 2,", "#date,sample,key,value"]
        market += [f"{j + 1},{k},0,{n}" for (j, k), n in np.ndenumerate(self.numeraire)]
        texts = {
            "cube": sparse_lines(trades, self.today, stored, more),
            "scenariodata": market,
            "rawcube": _dense_lines(trades, self.sets, self.today, stored),
            "netcube": _dense_lines(names, [""] * len(names), netting @ self.today, netted),
        }
        for name in files.split():
            write_lines(folder / f"{name}{tag}.csv", texts[name])
        return folder


def write_lines(path, lines):
    path.write_text("\n".join(lines) + "\n")


def write_exposure(folder, today, collateral=0.0, epe=(0,) * 4, ene=(0,) * 4):
    rows = [f"A,{DATES[0]},0,0,0,0,{today}"]
    rows += [f"A,{d},0,{p},{n},0,{collateral}" for d, p, n in zip(DATES[1:], epe, ene, strict=True)]
    header = "#NettingSet,Date,Time,EPE,ENE,PFE,ExpectedCollateral"
    write_lines(folder / "exposure_nettingset_A.csv", [header, *rows])


def sparse_lines(ids, today, stored, more=()):
    sizes = zip(("numIds", "numDates", "samples", "depth"), stored.shape, strict=True)
    lines = [f"# {key:10} : {value}" for key, value in [("asof", DATES[0]), *sizes]]
    lines += ["# dates      : ", *(f"# {day}" for day in DATES[1:]), "# ids        : "]
    lines += [*(f"# {name}" for name in ids), *more, "#id,date,sample,depth,value"]
    for i, block in enumerate(stored):
        lines.append(f"{i},0,0,0,{today[i]}")
        lines += [f"{i},{j + 1},{k},{d},{v}" for (j, k, d), v in np.ndenumerate(block) if v]
    return lines


def _dense_lines(ids, sets, today, stored):
    lines = [REPORT, *(f"{n},{sets[i]},0,{DATES[0]},0,0,{today[i]}" for i, n in enumerate(ids))]
    for (i, j, k, d), value in np.ndenumerate(stored):
        cell = "#N/A" if value == NULL else f"{value:.4f}"
        lines.append(f"{ids[i]},{sets[i]},{j + 1},{DATES[j + 1]},{k + 1},{d},{cell}")
    return lines
