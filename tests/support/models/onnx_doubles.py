"""Tiny networks with the inputs and outputs of YOLO11 and SAM2. They answer by colour, so they do look."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry


class _Graph:
    """`graph.Add(a, b)` adds a node and names its output. An argument that is not a name is a constant."""

    def __init__(self):
        self.nodes, self.constants = [], []

    def __getattr__(self, operator):
        def add(*arguments, name=None, **attributes):
            name = name or f"value{len(self.nodes)}"
            inputs = [value if isinstance(value, str) else self._constant(value) for value in arguments]
            self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
            return name

        return add

    def _constant(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def save(self, path, inputs, outputs, metadata=None, declared=None):
        ins, outs, inner = (
            [
                helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
                for name, shape in group.items()
            ]
            for group in (inputs, outputs, declared or {})
        )
        graph = helper.make_graph(self.nodes, "double", ins, outs, self.constants, value_info=inner)
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
        helper.set_model_props(model, metadata or {})
        onnx.save(model, path)


def yolo_double(path, size=(640, 640), **metadata):
    """Finds "red", "green" and "blue": a 64-pixel box about each 32-pixel cell of that pure colour.

    With a size of None, it takes any size, as a dynamic export does.
    """
    g = _Graph()
    cells = g.AveragePool("images", kernel_shape=[32, 32], strides=[32, 32])
    scores = g.Mul(g.Relu(g.Conv(cells, (2 * np.eye(3) - 1).reshape(3, 3, 1, 1))), 0.9)
    ones = g.Add(g.Mul(g.ReduceMean(cells, axes=[1]), 0.0), 1.0)
    x, y = (g.Mul(g.Sub(g.CumSum(ones, axis), 0.5), 32.0) for axis in (3, 2))
    side = g.Mul(ones, 64.0)
    g.Reshape(g.Concat(x, y, side, side, scores, axis=1), [1, 7, -1], name="output0")
    shape = [1, 3, size[1], size[0]] if size else ["batch", 3, "height", "width"]
    usual = {"names": "{0: 'red', 1: 'green', 2: 'blue'}", "stride": "32", "task": "detect"}
    g.save(path, {"images": shape}, {"output0": [1, 7, "anchors"]}, usual | metadata)


def sam2_double(encoder_path, decoder_path):
    """Masks the colour at the middle of the prompt. Grey and black are no object; dark colours score low.

    Of its three readings the second is best, the first is empty, and the third is everything.
    """
    features = {
        "high_res_feats_0": [1, 32, 256, 256],
        "high_res_feats_1": [1, 64, 128, 128],
        "image_embed": [1, 256, 64, 64],
    }
    g = _Graph()
    mean, deviation = np.reshape([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], (2, 1, 3, 1, 1))
    colours = g.Add(g.Mul("image", deviation), mean, name="colours")
    for name, (_, depth, side, _) in features.items():
        small = g.AveragePool(colours, kernel_shape=[1024 // side] * 2, strides=[1024 // side] * 2)
        g.Pad(small, [0, 0, 0, 0, 0, depth - 3, 0, 0], name=name)
    # The published encoders declare an inner value as a scalar, which it is not.
    g.save(encoder_path, {"image": [1, 3, 1024, 1024]}, features, declared={colours: []})

    g = _Graph()
    colours = g.Slice("high_res_feats_0", [0], [3], [1])
    weights = g.Unsqueeze(g.Clip("point_labels", 0.0, 1.0), [2])
    middle = g.Div(g.ReduceSum(g.Mul("point_coords", weights), [1]), g.ReduceSum(weights, [1]))
    chosen = g.GridSample(colours, g.Sub(g.Div(middle, 512.0), np.ones((1, 1, 1, 1))), mode="nearest")
    brightest = g.ReduceMax(chosen, axes=[1])
    vivid = g.Sub(brightest, g.ReduceMin(chosen, axes=[1]))
    likeness = g.Sub(g.Mul(vivid, 0.27), g.ReduceMax(g.Abs(g.Sub(colours, chosen)), axes=[1]))
    hint = g.Mul(g.Mul("mask_input", "has_mask_input"), 0.01)
    logits = g.Add(g.Mul(g.Sub(likeness, 0.02), 60.0), hint)
    g.Clip(g.Add(logits, np.reshape([-200.0, 0, 200], (1, 3, 1, 1))), -32.0, 32.0, name="masks")
    g.Mul(g.Reshape(brightest, [1, 1]), [[0.2, 0.97, 0.3]], name="iou_predictions")
    prompts = {
        "point_coords": ["num_labels", "num_points", 2],
        "point_labels": ["num_labels", "num_points"],
        "mask_input": ["num_labels", 1, 256, 256],
        "has_mask_input": ["num_labels"],
    }
    g.save(decoder_path, features | prompts, {"masks": [1, 3, 256, 256], "iou_predictions": [1, 3]})


def entry_for(backend, path, **parts):
    return ModelEntry(backend, ModelConfig(backend=backend), path, None, "a test", {}, parts=parts)
