"""An exported model as a user of onnxruntime sees it."""

import json

import numpy as np
import onnx
import onnxruntime
import pandas as pd

import condrisk as cr


class Exported:
    def __init__(self, model, folder):
        self.path = folder / "model.onnx"
        cr.export_onnx(model, self.path)
        onnx.checker.check_model(self.path, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(self.path, options)
        entries = self.session.get_modelmeta().custom_metadata_map
        self.metadata = {key: json.loads(text) for key, text in entries.items()}

    def __call__(self, X):
        names = [output.name for output in self.session.get_outputs()]
        columns = self.session.run(None, {"X": np.asarray(X, np.float64)})
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def on_table(self, table):
        """With the columns and the categories' codes that the metadata gives."""
        coded = {
            name: table[name].astype(str).map(codes)
            for name, codes in self.metadata["categories"].items()
        }
        return self(table.assign(**coded)[self.metadata["features"]])

    def on_cube(self, cube):
        dates = len(self.metadata["times"])
        times = np.broadcast_to(cube.times[:, None], cube.values.shape)
        grids = {**cube.factors, "value": cube.values, "time": times}
        X = np.column_stack([grids[name][:dates].ravel() for name in self.metadata["features"]])
        return self(X)["margin"].to_numpy().reshape(dates, -1)


def python(model, X):
    frame = model.risk_frame(X) if isinstance(model, cr.RiskRegressor) else model.predict(X)
    return np.reshape(np.asarray(frame), (len(X), -1))


def assert_close(found, expected):
    """Far within 1e-6 deviations, since every y here has a deviation above 0.1."""
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-8, equal_nan=False)
