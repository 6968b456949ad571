"""ORE's input and reports for the run of `ore_writer`, with known rates."""

import datetime

import numpy as np

from tests.scenarios.ore_writer import DATES, write_run

DAYS = np.array([14, 28, 42, 56])
# The simulation discounts on EUR6M, which the report has only as an index.
RATES = {"EUR": 0.01, "BORROW": 0.05, "LEND": 0.03, "EURIBOR": 0.02, "BANK": 0.2, "ACME": 0.3}
RATES |= {"ACME_BORROW": 0.07, "ACME_LEND": 0.04, "TWIN": 0.3}
XVA = {
    "active": "Y",
    "csaFile": "netting.xml",
    "baseCurrency": "EUR",
    "quantile": "0.9",
    "dva": "Y",
    "dvaName": "BANK",
    "fva": "Y",
    "fvaBorrowingCurve": "BORROW",
    "fvaLendingCurve": "LEND",
}
NETTING = """<NettingSetDefinitions>
<NettingSet><NettingSetId>A</NettingSetId><ActiveCSAFlag>true</ActiveCSAFlag><CSADetails>
<Index>EUR-EONIA</Index><ApplyInitialMargin>true</ApplyInitialMargin>
<InitialMarginType>CallOnly</InitialMarginType>
<CollateralCompoundingSpreadReceive>0.036</CollateralCompoundingSpreadReceive>
<CollateralCompoundingSpreadPay>0.072</CollateralCompoundingSpreadPay>
</CSADetails></NettingSet>
<NettingSet><NettingSetId>B</NettingSetId><ActiveCSAFlag>false</ActiveCSAFlag></NettingSet>
</NettingSetDefinitions>"""
MARKET = """<TodaysMarket>
<Configuration id="default"/>
<Configuration id="libor"><DiscountingCurvesId>swap</DiscountingCurvesId></Configuration>
<DiscountingCurves id="default"><DiscountingCurve currency="EUR">Yield/EUR/EUR1D</DiscountingCurve>
</DiscountingCurves>
<DiscountingCurves id="swap"><DiscountingCurve currency="EUR">Yield/EUR/EUR6M</DiscountingCurve>
</DiscountingCurves>
<IndexForwardingCurves id="default"><Index name="EURIBOR">Yield/EUR/EUR6M</Index>
</IndexForwardingCurves>
<DefaultCurves id="default"><DefaultCurve name="ACME">Default/EUR/ACME_SR</DefaultCurve>
</DefaultCurves></TodaysMarket>"""
CURVES = """<CurveConfiguration><DefaultCurves><DefaultCurve><CurveId>ACME_SR</CurveId>
<Type>HazardRate</Type><DayCounter>A360</DayCounter>
<RecoveryRate>RECOVERY_RATE/RATE/ACME/SR/EUR</RecoveryRate>
<Quotes><Quote>HAZARD_RATE/RATE/ACME/SR/EUR/1M</Quote><Quote>HAZARD_RATE/RATE/ACME/SR/EUR/1Y</Quote>
</Quotes></DefaultCurve></DefaultCurves></CurveConfiguration>"""
QUOTES = {
    "RECOVERY_RATE/RATE/ACME/SR/EUR": 0.25,
    "RECOVERY_RATE/RATE/BANK/SR/EUR": 0.5,
    "HAZARD_RATE/RATE/ACME/SR/EUR/1M": 0.036,
    "HAZARD_RATE/RATE/ACME/SR/EUR/1Y": 0.072,
}


def write_example(root, **xva):
    """Write Input and Output; return ore.xml, the stored values and the numeraire."""
    inputs, out = root / "Input", root / "Output"
    inputs.mkdir(parents=True)
    stored, numeraire = write_run(out, sets=("A", "B"))
    setup = {"asofDate": DATES[0], "inputPath": "Input", "outputPath": "Output"}
    setup |= {"marketConfigFile": "market.xml", "curveConfigFile": "curves.xml"}
    setup |= {"marketDataFile": "quotes.txt", "portfolioFile": "portfolio.xml"}
    envelope = (
        "<Envelope><CounterParty>ACME</CounterParty><NettingSetId>A</NettingSetId></Envelope>"
    )
    files = {
        "ore.xml": f"<ORE><Setup>{_parameters(setup)}</Setup>\n"
        f"<Markets>{_parameters({'simulation': 'libor'})}</Markets>\n"
        f'<Analytics><Analytic type="xva">{_parameters(XVA | xva)}</Analytic></Analytics></ORE>',
        "netting.xml": NETTING,
        "market.xml": MARKET,
        "curves.xml": CURVES,
        "portfolio.xml": f"<Portfolio><Trade>{envelope}</Trade></Portfolio>",
        "quotes.txt": "".join(f"20200101 {key} {value}\n" for key, value in QUOTES.items()),
    }
    for name, text in files.items():
        (inputs / name).write_text(text)
    curves = [["#Tenor", "Date", *RATES]]
    for day in (31, 60, 366):
        levels = [np.exp(-rate * day / 365) for rate in RATES.values()]
        curves.append([f"{day}D", datetime.date(2020, 1, 1) + datetime.timedelta(day), *levels])
    npv = ["#TradeId,TradeType,Maturity,MaturityTime,BaseCurrency,NettingSet,CounterParty"]
    npv += [f"T0,Swap,{DATES[-1]},0.15,EUR,A,ACME", f"T1,Swap,{DATES[-1]},0.15,EUR,B,TWIN"]
    quotes = [["#datumDate,datumId,datumValue"], *([DATES[0], *q] for q in QUOTES.items())]
    for name, rows in {"curves": curves, "npv": [[n] for n in npv], "marketdata": quotes}.items():
        (out / f"{name}.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return inputs / "ore.xml", stored, numeraire


def _parameters(given):
    return "\n".join(f'<Parameter name="{name}">{text}</Parameter>' for name, text in given.items())
