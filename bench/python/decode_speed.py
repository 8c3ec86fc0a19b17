"""decode_speed.py PROMPT_TOKENS NEW_TOKENS ROUNDS FILE...: greedy decoding of each file in stock ONNX Runtime, as JSON."""

import json
import statistics
import sys
import time

import numpy as np
from onnx_decoder import empty_cache, token_inputs
from onnxruntime import InferenceSession


# The builder leaves it open in its files.
HEAD_DIM = 64


def decode(session: InferenceSession, prompt: int, count: int) -> tuple[float, list[float]]:
    """The seconds for the prompt, and for each token after it."""
    names = [output.name for output in session.get_outputs()]
    wanted = {value.name for value in session.get_inputs()}
    cache, ids, past, times = empty_cache(session, HEAD_DIM), np.arange(100, 100 + prompt), 0, []
    for _ in range(1 + count):
        feeds = {name: value for name, value in token_inputs(ids, past, keep=1).items() if name in wanted}
        start = time.perf_counter()
        outputs = dict(zip(names, session.run(None, feeds | cache)))
        times.append(time.perf_counter() - start)
        cache = {name: outputs[name.replace("past_key_values", "present")] for name in cache}
        past, ids = past + len(ids), outputs["logits"][0, -1:].argmax(1)
    return times[0], times[1:]


def load_and_decode(file: str, prompt: int, count: int) -> tuple[float, list[float]]:
    session = InferenceSession(file)
    decode(session, prompt, 2)
    return decode(session, prompt, count)


def compare(prompt: int, count: int, rounds: int, files: list[str]) -> list[dict[str, float]]:
    """The files take turns, so that a slow spell of the machine falls on all.

    Each is loaded anew and alone: of two copies of one file that are loaded together, the later can be a tenth faster.
    """
    runs: list[list[tuple[float, list[float]]]] = [[] for _ in files]
    for turn in range(rounds):
        for index in np.roll(range(len(files)), turn):
            runs[index].append(load_and_decode(files[index], prompt, count))
    return [
        {
            "prompt": prompt / statistics.median(first for first, _ in own),
            "decoding": 1 / statistics.median(step for _, steps in own for step in steps),
        }
        for own in runs
    ]


if __name__ == "__main__":
    print(json.dumps(compare(*map(int, sys.argv[1:4]), sys.argv[4:])))
