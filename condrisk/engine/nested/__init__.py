"""Nested simulation: training data, validation and brute-force references."""
