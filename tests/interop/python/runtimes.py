"""runtimes.py JOBS.json: runs a list of jobs in stock runtimes, and prints the list of their results as JSON.

A job is {"do": the name of a function in JOBS, ...its arguments}. One that raises gives {"error": text}. They share
one process because importing torch takes longer than most of them. Logits are base64 of float32 `[tokens, vocabulary]`.
"""

import base64
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from onnx_decoder import decoder_logits

Result = dict[str, object]


def encoded(logits: np.ndarray | torch.Tensor) -> str:
    return base64.b64encode(np.asarray(logits, dtype="<f4").tobytes()).decode()


def make(folder: str, config: dict[str, object], dtype: str = "float32", shard: str = "1GB", old: bool = False) -> Result:
    """A seeded model. transformers would start norms at 1 and biases at 0, which hides mistakes in both."""
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**json.loads(json.dumps(config))))
    for name, parameter in model.named_parameters():
        if parameter.ndim == 2:
            parameter.normal_(0, parameter.shape[1] ** -0.5)
        else:
            parameter.normal_(1 if "norm" in name else 0, 0.2)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard)
    if old:
        # transformers 5 reads the keys of version 4 but never writes them.
        Path(folder, "config.json").write_text(json.dumps({**config, "torch_dtype": dtype}))
    return {"files": sorted(path.name for path in Path(folder).iterdir())}


def greedy(model: PreTrainedModel, prompts: list[list[int]], count: int, **options: object) -> list[list[int]]:
    longest = max(map(len, prompts))
    ids = torch.tensor([[0] * (longest - len(prompt)) + prompt for prompt in prompts])
    mask = torch.tensor([[0] * (longest - len(prompt)) + [1] * len(prompt) for prompt in prompts])
    output = model.generate(ids, attention_mask=mask, max_new_tokens=count, do_sample=False, pad_token_id=0, **options)
    return output[:, longest:].tolist()


def run(folder: str, ids: list[int], trust: bool | None = None, prompts: list[list[int]] | None = None) -> Result:
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, trust_remote_code=trust, output_loading_info=True
    )
    result: Result = {
        "class": type(model).__name__,
        "problems": [f"{kind}: {item}" for kind, items in info.items() for item in items],
        "logits": encoded(model(torch.tensor([ids])).logits[0]),
    }
    if prompts:
        result["generated"] = greedy(model, prompts, 12)
        result["generated_static"] = greedy(model, prompts, 12, cache_implementation="static")
    return result


def run_as_saved(folder: str, ids: list[int]) -> Result:
    """In the type that the config names, which is what a user gets by default."""
    model = AutoModelForCausalLM.from_pretrained(folder)
    return {"dtype": str(model.dtype), "logits": encoded(model(torch.tensor([ids])).logits[0].float())}


def load_by_class(folder: str, name: str) -> Result:
    return {"class": type(getattr(transformers, name).from_pretrained(folder)).__name__}


def resave(folder: str, output: str) -> Result:
    AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True).save_pretrained(output)
    return {}


def tokenize(folder: str, text: str) -> Result:
    tokenizer = AutoTokenizer.from_pretrained(folder)
    return {"class": type(tokenizer).__name__, "ids": tokenizer.encode(text)}


def count(folder: str) -> Result:
    config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
    with torch.device("meta"):
        return {"parameters": AutoModelForCausalLM.from_config(config).num_parameters()}


def run_onnx(file: str, ids: list[int]) -> Result:
    onnx.checker.check_model(file, full_check=True)
    return {"logits": encoded(decoder_logits(onnxruntime.InferenceSession(file), np.array(ids)))}


def compress(folder: str, output: str, scheme: str) -> Result:
    """Round to nearest, by llm-compressor."""
    from llmcompressor import oneshot
    from llmcompressor.modifiers.quantization import QuantizationModifier

    model = AutoModelForCausalLM.from_pretrained(folder)
    recipe = QuantizationModifier(targets="Linear", scheme=scheme, ignore=["lm_head"])
    oneshot(model=model, processor=AutoTokenizer.from_pretrained(folder), recipe=recipe)
    model.save_pretrained(output, save_compressed=True)
    for file in Path(folder).glob("tokenizer*"):
        shutil.copy(file, output)
    return {}


JOBS = {job.__name__: job for job in (make, run, run_as_saved, load_by_class, resave, tokenize, count, run_onnx, compress)}


def attempt(do: str, **arguments: object) -> Result:
    try:
        with torch.no_grad():
            return JOBS[do](**arguments)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    results = [attempt(**job) for job in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))]
    print(f"\n{json.dumps(results)}")
