"""score.py ORIGINAL TEXT WINDOWS LENGTH CANDIDATE...: how far each candidate is from the original, as a line of JSON.

Nothing of mtcli runs here. A folder is run by transformers and an .onnx file by ONNX Runtime, both in float32, on
WINDOWS stretches of LENGTH tokens spread evenly over TEXT. KL is from the original to the candidate, per token.
"""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path

import torch
import transformers
from onnxruntime import InferenceSession
from torch.nn.functional import kl_div, nll_loss

from float32 import in_float32
from onnx_decoder import decoder_logits
from text_windows import text_windows

Predictor = Callable[[list[int]], torch.Tensor]


def predictor(path: str, original: str) -> Predictor:
    """Gives the log-probabilities of the token after each one but the last."""
    if path.endswith(".onnx"):
        session = InferenceSession(path)
        head_dim = transformers.AutoConfig.from_pretrained(original).head_dim
        return lambda ids: torch.from_numpy(decoder_logits(session, torch.tensor(ids).numpy(), head_dim))[:-1].log_softmax(1)
    source = {"gguf_file": Path(path).name} if path.endswith(".gguf") else {}
    model, report = transformers.AutoModelForCausalLM.from_pretrained(
        Path(path).parent if source else path, **source, dtype=torch.float32, trust_remote_code=True, output_loading_info=True
    )
    if any(report.values()):
        sys.exit(f"transformers did not load {path} cleanly ({report}). Export it again.")
    model = in_float32(model)
    return lambda ids: model(torch.tensor([ids]), use_cache=False).logits[0, :-1].log_softmax(1)


def score(original: str, candidates: list[str], windows: list[list[int]]) -> list[dict[str, float]]:
    """The original comes first in the result."""
    predictors = [predictor(path, original) for path in (original, *candidates)]
    divergences, losses = [0.0] * len(predictors), [0.0] * len(predictors)
    for ids in windows:
        reference = None
        for index, predict in enumerate(predictors):
            predicted = predict(ids)
            reference = predicted if reference is None else reference
            divergences[index] += kl_div(predicted, reference, reduction="batchmean", log_target=True).item()
            losses[index] += nll_loss(predicted, torch.tensor(ids[1:])).item()
    return [
        {"kl": divergence / len(windows), "perplexity": math.exp(loss / len(windows))}
        for divergence, loss in zip(divergences, losses)
    ]


if __name__ == "__main__":
    original, text, count, length, *candidates = sys.argv[1:]
    transformers.logging.set_verbosity_error()
    with torch.no_grad():
        print(json.dumps(score(original, candidates, text_windows(original, Path(text), int(count), int(length)))))
