"""llm_compressor_gptq.py MODEL TEXT OUTPUT GROUP_SIZE SAMPLES LENGTH: llm-compressor's W4A16 GPTQ.

The calls are those of its examples, and every setting but the group size is its default.
"""

import sys
from pathlib import Path

from compressed_tensors.quantization import preset_name_to_scheme
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.gptq import GPTQModifier
from transformers import AutoModelForCausalLM, AutoTokenizer

from text_windows import text_windows


def quantize(source: str, text: str, output: str, group_size: int, samples: int, length: int) -> None:
    w4a16 = preset_name_to_scheme("W4A16", targets=["Linear"])
    w4a16.weights.group_size = group_size
    rows = [{"input_ids": ids, "attention_mask": [1] * length} for ids in text_windows(source, Path(text), samples, length)]
    model, tokenizer = AutoModelForCausalLM.from_pretrained(source), AutoTokenizer.from_pretrained(source)
    oneshot(
        model=model,
        processor=tokenizer,
        recipe=GPTQModifier(config_groups={"w4a16": w4a16}, ignore=["lm_head"]),
        dataset=Dataset.from_list(rows),
        num_calibration_samples=samples,
        max_seq_length=length,
    )
    model.save_pretrained(output, save_compressed=True)
    tokenizer.save_pretrained(output)


if __name__ == "__main__":
    quantize(*sys.argv[1:4], *map(int, sys.argv[4:]))
