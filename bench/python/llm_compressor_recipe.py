"""llm_compressor_recipe.py MODEL TEXT OUTPUT SCHEME STEPS GROUP_SIZE SAMPLES LENGTH: one recipe of llm-compressor.

SCHEME is one of its presets, and STEPS are joined by "+", as in smoothquant+gptq. Settings are those of its examples.
"""

import sys
from pathlib import Path

import torch
from compressed_tensors.quantization import preset_name_to_scheme
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.autoround import AutoRoundModifier
from llmcompressor.modifiers.gptq import GPTQModifier
from llmcompressor.modifiers.quantization import QuantizationModifier
from llmcompressor.modifiers.transform.awq import AWQModifier
from llmcompressor.modifiers.transform.smoothquant import SmoothQuantModifier
from transformers import AutoModelForCausalLM, AutoTokenizer

from text_windows import text_windows

STEPS = {
    "rtn": QuantizationModifier,
    "gptq": GPTQModifier,
    "autoround": lambda **what: AutoRoundModifier(**what, iters=200, batch_size=1, enable_torch_compile=False),
    "awq": lambda **_: AWQModifier(),
    "smoothquant": lambda **_: SmoothQuantModifier(smoothing_strength=0.8),
}


def quantize(source: str, text: str, output: str, preset: str, steps: str, group_size: int, samples: int, length: int) -> None:
    if not torch.accelerator.is_available():
        # Its AWQ pins memory, which torch refuses without an accelerator.
        torch.Tensor.pin_memory = lambda tensor: tensor
    scheme = preset_name_to_scheme(preset, targets=["Linear"])
    if scheme.weights.type == "int" and scheme.weights.group_size:
        scheme.weights.group_size = group_size
    rows = [{"input_ids": ids, "attention_mask": [1] * length} for ids in text_windows(source, Path(text), samples, length)]
    model, tokenizer = AutoModelForCausalLM.from_pretrained(source), AutoTokenizer.from_pretrained(source)
    oneshot(
        model=model,
        processor=tokenizer,
        recipe=[STEPS[step](config_groups={"group_0": scheme}, ignore=["lm_head"]) for step in steps.split("+")],
        dataset=Dataset.from_list(rows),
        num_calibration_samples=samples,
        max_seq_length=length,
    )
    model.save_pretrained(output, save_compressed=True)
    tokenizer.save_pretrained(output)


if __name__ == "__main__":
    quantize(*sys.argv[1:6], *map(int, sys.argv[6:]))
