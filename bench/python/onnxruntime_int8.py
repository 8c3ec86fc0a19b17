"""The peer for w8a8, and the accuracy and latency of any such files, in stock ONNX Runtime.

quantize MODEL CIFAR_FILE SAMPLES METHOD OUTPUT
score CIFAR_FILE MODEL...
"""

import json
import statistics
import sys
import time

import numpy as np
import onnxruntime
from networks import accuracy, read_cifar
from onnxruntime import quantization


class Batches(quantization.CalibrationDataReader):
    def __init__(self, images: np.ndarray) -> None:
        self.batches = iter(np.split(images, len(images) // 32))

    def get_next(self) -> dict[str, np.ndarray] | None:
        batch = next(self.batches, None)
        return None if batch is None else {"image": batch}


def quantize(model: str, data: str, samples: str, method: str, output: str) -> None:
    quantization.quant_pre_process(model, output + ".prepared", skip_symbolic_shape=True)
    quantization.quantize_static(
        output + ".prepared",
        output,
        Batches(read_cifar(data)[0][: int(samples)]),
        quant_format=quantization.QuantFormat.QDQ,
        per_channel=True,
        activation_type=quantization.QuantType.QUInt8,
        weight_type=quantization.QuantType.QInt8,
        calibrate_method=quantization.CalibrationMethod[method],
    )


def score(data: str, *models: str) -> list[dict[str, float]]:
    """On one thread. The models take turns, so that a busy machine slows all alike."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    sessions = [onnxruntime.InferenceSession(model, options) for model in models]
    images = read_cifar(data)[0]
    times: list[list[float]] = [[] for _ in models]
    for image in images:
        for session, own in zip(sessions, times):
            start = time.perf_counter()
            session.run(None, {"image": image[None]})
            own.append(1000 * (time.perf_counter() - start))
    tops = [session.run(None, {"image": images})[0].argmax(1) for session in sessions]
    return [
        {"accuracy": accuracy(model, data), "agreement": float((top == tops[0]).mean()), "ms": statistics.median(own)}
        for model, top, own in zip(models, tops, times)
    ]


if __name__ == "__main__":
    print(json.dumps({"quantize": quantize, "score": score}[sys.argv[1]](*sys.argv[2:])))
