"""Inside a QuantLib pricing loop: the margin and XVAs of a book of equity options.

QuantLib makes the paths and every price. condrisk is given only the arrays that the loop fills.
It needs `pip install QuantLib`. Run it with `python examples/quantlib_loop.py`.
"""

import numpy as np
import QuantLib as ql

import condrisk as cr

TODAY = ql.Date(5, ql.January, 2026)
SPOT, RATE, VOLATILITY = 100.0, 0.03, 0.25
DAYS = 60 * np.arange(1, 7)  # the cube's dates; the options expire on the last
MARGIN_DAYS, PATHS = 14, 3_000


def make_process(spot):
    """Its curves move with QuantLib's evaluation date."""
    calendar, day_count = ql.NullCalendar(), ql.Actual365Fixed()
    curve = ql.FlatForward(0, calendar, RATE, day_count)
    volatility = ql.BlackConstantVol(0, calendar, VOLATILITY, day_count)
    return ql.BlackScholesProcess(
        ql.QuoteHandle(spot),
        ql.YieldTermStructureHandle(curve),
        ql.BlackVolTermStructureHandle(volatility),
    )


def make_book(process):
    """A thousand calls bought, and five hundred puts sold."""
    book, expiry = ql.CompositeInstrument(), ql.EuropeanExercise(TODAY + int(DAYS[-1]))
    for kind, strike, quantity in (ql.Option.Call, 105, 1_000), (ql.Option.Put, 90, -500):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), expiry)
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
        book.add(option, quantity)
    return book


def simulate_spots(process, days):
    """The spot on each of `days` and each path."""
    uniforms = ql.UniformRandomSequenceGenerator(len(days), ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniforms)
    paths = ql.GaussianPathGenerator(process, ql.TimeGrid(list(days / 365)), normals, False)
    return np.array([list(paths.next().value())[1:] for _ in range(PATHS)]).T


def main():
    settings = ql.Settings.instance()
    settings.evaluationDate = TODAY
    spot = ql.SimpleQuote(SPOT)
    process = make_process(spot)
    book = make_book(process)
    price_today = book.NPV()

    # Each date is followed by its close-out, when a default on that date would be settled.
    days = np.column_stack([DAYS, DAYS + MARGIN_DAYS]).ravel()
    spots = simulate_spots(process, days)
    prices = np.empty_like(spots)
    for row, day in enumerate(days):
        settings.evaluationDate = TODAY + int(day)
        for path, level in enumerate(spots[row]):
            spot.setValue(level)
            prices[row, path] = book.NPV()

    times = DAYS / 365
    cube = cr.Cube(
        times,
        prices[::2],
        {"spot": spots[::2]},
        close_out=prices[1::2],
        margin_period=MARGIN_DAYS / 365,
        numeraire=np.outer(np.exp(RATE * times), np.ones(PATHS)),
        value_today=price_today,
        maturity=times[-1],
    )
    train, test = cube.take_paths(slice(2_000)), cube.take_paths(slice(2_000, None))
    margin = cr.DynamicMargin(level=0.99, random_state=0).fit(train)
    check = cr.backtest(test.margin_pnl(), margin.predict(test), level=0.99)
    print(f"QuantLib's price today: {price_today:,.0f}")
    print(f"99% margin is breached on {check.breach_rate:.2%} of unseen paths\n")
    print(cr.xva(cube, cr.Terms(counterparty_hazard=0.02, own_hazard=0.01, funding_spread=0.005)))


if __name__ == "__main__":
    main()
