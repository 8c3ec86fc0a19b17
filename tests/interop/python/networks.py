"""Stock ONNX Runtime and the ONNX checker, as judges of imported models. Takes a JSON list of jobs."""

import json
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import numpy_helper

onnxruntime.set_default_logger_severity(4)
MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])


def read_cifar(path: str) -> tuple[np.ndarray, np.ndarray]:
    records = np.fromfile(path, np.uint8).reshape(-1, 3073)
    pixels = records[:, 1:].reshape(-1, 3, 32, 32).astype(np.float32) / 255
    return (pixels - MEAN[:, None, None]) / STD[:, None, None], records[:, 0]


def accuracy(model: str, data: str) -> float:
    images, labels = read_cifar(data)
    session = onnxruntime.InferenceSession(model)
    logits = np.concatenate([session.run(None, {"image": batch})[0] for batch in np.array_split(images, 10)])
    return float((logits.argmax(1) == labels).mean())


def compare(original: str, model: str, data: str) -> dict[str, object]:
    """The largest relative error of any output over the examples in an .npz, and the operators that really run."""
    onnx.checker.check_model(model, full_check=True)
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = model + ".optimized"
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    sessions = [onnxruntime.InferenceSession(original), onnxruntime.InferenceSession(model, options)]
    arrays = dict(np.load(data))
    feeds = [{name: array[i : i + 1] for name, array in arrays.items()} for i in range(len(next(iter(arrays.values()))))]
    before, after = (list(zip(*[session.run(None, feed) for feed in feeds])) for session in sessions)
    errors = [np.linalg.norm(np.subtract(b, a)) / np.linalg.norm(a) for a, b in zip(before, after)]
    operators = {node.op_type for node in onnx.load(options.optimized_model_filepath).graph.node}
    return {"error": float(max(errors)), "operators": sorted(operators)}


def make_inputs(cifar: str, folder: str) -> None:
    """Pictures in the forms that the zoo's models take, and networks as PyTorch exports them."""
    import torch
    import transformers

    images = torch.from_numpy(read_cifar(cifar)[0])
    resized = lambda x, size: torch.nn.functional.interpolate(x, size, mode="bilinear")
    grey = resized(images[:400].mean(1, keepdim=True), (28, 28)).clamp(0, 1)
    torch.manual_seed(0)
    tokens = {"input_ids": torch.randint(100, (300, 12)), "attention_mask": torch.ones(300, 12, dtype=torch.int64)}
    arrays = {
        "mnist": {"Input3": grey},
        "ultraface": {"input": resized(images[:24], (240, 320)) / 2},
        "bert": tokens,
        "mobilenet": {"pixel_values": images[:200]},
        "convnext": {"pixel_values": images[:200]},
    }
    for name, own in arrays.items():
        held = len(next(iter(own.values()))) // 6
        np.savez(f"{folder}/{name}-train.npz", **{key: value[held:].numpy() for key, value in own.items()})
        np.savez_compressed(f"{folder}/{name}-test.npz", **{key: value[:held].numpy() for key, value in own.items()})

    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 128}
    models = {
        "bert": transformers.BertModel(transformers.BertConfig(vocab_size=100, initializer_range=0.1, **sizes)),
        "mobilenet": transformers.MobileNetV2Model(transformers.MobileNetV2Config(depth_multiplier=0.1, output_stride=8, finegrained_output=False)),
        "convnext": transformers.ConvNextModel(transformers.ConvNextConfig(num_stages=2, hidden_sizes=[16, 32], depths=[1, 1], layer_scale_init_value=0.5, initializer_range=0.1)),
    }

    class States(torch.nn.Module):
        def __init__(self, inner: torch.nn.Module, names: list[str]) -> None:
            super().__init__()
            self.inner, self.names = inner, names

        def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
            return self.inner(**dict(zip(self.names, inputs))).last_hidden_state

    for name, model in models.items():
        names, inputs = list(arrays[name]), tuple(value[:64] for value in arrays[name].values())
        wrapped = States(model, names)
        # One pass in training mode gives the batch norms of a random network their statistics.
        for module in wrapped.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1.0
        with torch.no_grad():
            wrapped.train()(*inputs)
        free = {key: {0: "batch"} for key in [*names, "states"]}
        options = {"input_names": names, "output_names": ["states"], "dynamic_axes": free, "opset_version": 17}
        torch.onnx.export(wrapped.eval(), inputs, f"{folder}/{name}.onnx", dynamo=False, **options)


def read_value(path: Path, value: onnx.ValueInfoProto) -> object:
    kind = value.type.WhichOneof("value")
    proto, convert = {
        "tensor_type": (onnx.TensorProto(), numpy_helper.to_array),
        "sequence_type": (onnx.SequenceProto(), numpy_helper.to_list),
        "optional_type": (onnx.OptionalProto(), numpy_helper.to_optional),
    }[kind]
    proto.ParseFromString(path.read_bytes())
    return convert(proto)


def passes(model: str, case: Path) -> str:
    """Empty if the model gives the case's expected outputs, and otherwise why not."""
    try:
        graph = onnx.load(case / "model.onnx").graph
        stored = {tensor.name for tensor in graph.initializer}
        inputs = [value for value in graph.input if value.name not in stored]
        data = case / "test_data_set_0"
        feeds = {value.name: read_value(data / f"input_{i}.pb", value) for i, value in enumerate(inputs)}
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        results = onnxruntime.InferenceSession(model, options).run([value.name for value in graph.output], feeds)
        for i, (value, result) in enumerate(zip(graph.output, results)):
            expected = read_value(data / f"output_{i}.pb", value)
            for want, got in zip(*(own if isinstance(own, list) else [own] for own in (expected, result)), strict=True):
                if np.asarray(want).dtype.kind == "f":
                    np.testing.assert_allclose(got, want, rtol=1e-3, atol=1e-5)
                else:
                    np.testing.assert_equal(got, want)
        return ""
    except Exception as error:
        return " ".join(str(error).split())[:200] or type(error).__name__


def conformance(case: str, model: str) -> dict[str, str]:
    return {"original": passes(f"{case}/model.onnx", Path(case)), "converted": passes(model, Path(case))}


if __name__ == "__main__":
    jobs = json.loads(Path(sys.argv[1]).read_text())
    print(json.dumps([globals()[job.pop("do")](**job) for job in jobs]))
