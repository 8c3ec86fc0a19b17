"""schemes.py JOBS.json: as runtimes.py, with more jobs, for the quantization schemes."""

import json
import shutil
import sys
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from runtimes import JOBS, Result, attempt, encoded
from float32 import in_float32


def run_quantized(folder: str, sequences: list[list[int]]) -> Result:
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, trust_remote_code=True, output_loading_info=True
    )
    return {
        "problems": [f"{kind}: {item}" for kind, items in info.items() for item in items],
        "logits": encoded(in_float32(model)(torch.tensor(sequences)).logits),
    }


def copy_tokenizer(folder: str, output: str) -> None:
    for file in Path(folder).glob("tokenizer*"):
        shutil.copy(file, output)


def by_llm_compressor(folder: str, output: str, scheme: str, ids: list[int], cache: dict[str, object] | None = None) -> Result:
    from datasets import Dataset
    from llmcompressor import oneshot
    from llmcompressor.modifiers.quantization import QuantizationModifier

    model = AutoModelForCausalLM.from_pretrained(folder)
    oneshot(
        model=model,
        processor=AutoTokenizer.from_pretrained(folder),
        recipe=QuantizationModifier(targets="Linear", scheme=scheme, ignore=["lm_head"], kv_cache_scheme=cache),
        dataset=Dataset.from_list([{"input_ids": ids, "attention_mask": [1] * len(ids)}]),
        num_calibration_samples=1,
        pipeline="basic",
    )
    model.save_pretrained(output, save_compressed=True)
    copy_tokenizer(folder, output)
    return {}


def by_modelopt(folder: str, output: str, recipe: str, text: str, cache: bool = False) -> Result:
    """Rounds to nearest and exports."""
    import copy

    import modelopt.torch.quantization as mtq
    from modelopt.torch.export import export_hf_checkpoint

    config = {**copy.deepcopy(getattr(mtq, recipe)), "algorithm": "max"}
    if cache:
        config["quant_cfg"] = config["quant_cfg"] + mtq.FP8_KV_CFG["quant_cfg"]
    model = AutoModelForCausalLM.from_pretrained(folder)
    model.config.architectures = [type(model).__name__]
    ids = AutoTokenizer.from_pretrained(folder).encode(text)
    mtq.quantize(model, config, lambda each: each(torch.tensor([ids])))
    export_hf_checkpoint(model, export_dir=output)
    copy_tokenizer(folder, output)
    return {}


def tensor_headers(folder: str) -> Result:
    """As the reference reader sees them."""
    tensors = load_file(Path(folder, "model.safetensors"))
    return {"headers": {name: f"{tensor.dtype} {list(tensor.shape)}" for name, tensor in tensors.items()}}


def repack_int4(folder: str, weights: str) -> Result:
    """The names of the int4 tensors of `folder` that Model Optimizer's own packing of `weights`, with their scales, gives."""
    from modelopt.torch.export.quant_utils import pack_int4_in_uint8

    ours, values = load_file(Path(folder, "model.safetensors")), load_file(weights)
    same = []
    for name in (name for name in ours if f"{name}_scale" in ours):
        scales = ours[f"{name}_scale"]
        if torch.equal(pack_int4_in_uint8(values[name], scales, values[name].shape[1] // scales.shape[1]), ours[name]):
            same.append(name)
    return {"files": same}


JOBS.update({job.__name__: job for job in (run_quantized, by_llm_compressor, by_modelopt, tensor_headers, repack_int4)})

if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    results = [attempt(**job) for job in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))]
    print(f"\n{json.dumps(results)}")
