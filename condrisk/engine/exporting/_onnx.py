"""A traced graph in ONNX's format, and a run of it. Only this module needs the extra."""

from typing import Any

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from condrisk._version import __version__
from condrisk.engine.exporting._graph import Node, Value

INPUT = "X"
# Old, so that runtimes that a bank has had for years can read the file.
_OPSET, _IR_VERSION = 18, 8


def serialised(columns: int, outputs: dict[str, Value], metadata: dict[str, str]) -> bytes:
    """The model of what `outputs` depend on. What was computed twice is written once."""
    writer = _Writer()
    for node in _ancestors(list(outputs.values())):
        writer.add(node)
    ends = [helper.make_node("Identity", [writer.name(v)], [name]) for name, v in outputs.items()]
    graph = helper.make_graph(
        writer.nodes + ends,
        "condrisk",
        [helper.make_tensor_value_info(INPUT, TensorProto.DOUBLE, ["rows", columns])],
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["rows"]) for name in outputs],
        writer.constants,
    )
    model = helper.make_model(
        graph,
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        producer_name="condrisk",
        producer_version=__version__,
    )
    helper.set_model_props(model, metadata)
    return model.SerializeToString()


def run(content: bytes, X: np.ndarray) -> np.ndarray:
    """The outputs in onnxruntime, side by side."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return np.column_stack(session.run(None, {INPUT: X}))


def _ancestors(values: list[Value]) -> list[Node]:
    """Each node comes after its inputs."""
    found: set[Node] = set()
    while values:
        if isinstance(value := values.pop(), Node) and value not in found:
            found.add(value)
            values.extend(value.inputs)
    return sorted(found, key=lambda node: node.number)


class _Writer:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names: dict[Any, str] = {}

    def name(self, value: Value) -> str:
        if isinstance(value, Node):
            return INPUT if value.operator == "Input" else self._names[value]
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._names:
            self._names[key] = f"c{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(value, self._names[key]))
        return self._names[key]

    def add(self, node: Node) -> None:
        if node.operator == "Input":
            return
        inputs, attributes = [self.name(value) for value in node.inputs], node.attributes
        if node.operator == "Cast":
            attributes = {"to": helper.np_dtype_to_tensor_dtype(node.dtype)}
        key = node.operator, *inputs, *attributes.items()
        if key not in self._names:
            self._names[key] = name = f"n{len(self.nodes)}"
            self.nodes.append(helper.make_node(node.operator, inputs, [name], **attributes))
        self._names[node] = self._names[key]
