"""Fitted models as ONNX graphs, recorded from the code that predicts in Python."""
