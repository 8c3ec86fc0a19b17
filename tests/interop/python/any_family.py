"""any_family.py JOBS.json: as runtimes.py, with seeded models of any family and generation from an unpadded prompt."""

import json
import sys
from pathlib import Path

import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM

import runtimes


def make(folder: str, config: dict[str, object], old: bool = False) -> runtimes.Result:
    """Seeded, with every weight and buffer far from the value that would hide a mistake."""
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**json.loads(json.dumps(config))))
    for name, tensor in model.state_dict().items():
        if tensor.ndim == 1 or name.endswith("_bias"):
            tensor.normal_(1 if "norm" in name else 0, 1 if name.endswith("sinks") else 0.2)
        else:
            tensor.normal_(0, tensor.shape[-1] ** -0.5)
        # So that gpt-oss's clamps are reached.
        if name.endswith("gate_up_proj_bias"):
            tensor.mul_(25)
    model.save_pretrained(folder)
    if old:
        Path(folder, "config.json").write_text(json.dumps(config))
    return {}


def run(folder: str, ids: list[int], trust: bool = False, prompt: list[int] | None = None) -> runtimes.Result:
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, trust_remote_code=trust, output_loading_info=True
    )
    # MXFP4 experts are unpacked to bfloat16, which holds them exactly but would round their inputs.
    for parameter in model.parameters():
        if parameter.dtype == torch.bfloat16:
            parameter.data = parameter.data.float()
    return {
        "class": type(model).__name__,
        "problems": [f"{kind}: {item}" for kind, items in info.items() for item in items],
        "logits": runtimes.encoded(model(torch.tensor([ids])).logits[0]),
        "generated": runtimes.greedy(model, [prompt], 10, eos_token_id=None) if prompt else [],
    }


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    runtimes.JOBS.update(make_any=make, run_any=run)
    results = [runtimes.attempt(**job) for job in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))]
    print(f"\n{json.dumps(results)}")
