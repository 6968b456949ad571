"""One adapter per rival library.

Each has `fit(X, y, level, seed)`, which returns a function of new rows. That function gives
(mean,) if `level` is None, and else (VaR, ES).
"""
