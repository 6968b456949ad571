"""The scikit-learn estimators: input, units and results around a method."""
