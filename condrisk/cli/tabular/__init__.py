"""What the commands `fit`, `predict`, `tail` and `backtest` do with a table's columns."""
