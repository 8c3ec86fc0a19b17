"""Saves random LoRA adapters with PEFT, loads each again, merges it, and prints the results as one line of JSON.

    peft_merge.py CASES.json     a list of {model, folder, config, ids}
"""

import json
import sys
from pathlib import Path

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM


def merge(model: str, folder: str, config: dict, ids: list[int]) -> list[float]:
    torch.manual_seed(0)
    trained = get_peft_model(AutoModelForCausalLM.from_pretrained(model), LoraConfig(task_type="CAUSAL_LM", **config))
    with torch.no_grad():
        for parameter in trained.parameters():
            if parameter.requires_grad:
                parameter.add_(0.05 * torch.randn_like(parameter))
    trained.save_pretrained(folder)

    merged = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(model), folder).merge_and_unload().eval()
    save_file({name: value.clone() for name, value in merged.state_dict().items()}, f"{folder}/merged.safetensors")
    with torch.no_grad():
        return merged.float()(torch.tensor([ids])).logits.flatten().tolist()


if __name__ == "__main__":
    print(json.dumps([merge(**case) for case in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))]))
