"""Cuts a text file into the token windows that scoring and the benchmarks' peers use."""

import json
from pathlib import Path

from transformers import AutoTokenizer


def text_windows(model: str, file: Path, count: int, length: int) -> list[list[int]]:
    """At most `count` whole windows, spread evenly. A .jsonl file has a "text" on each line."""
    tokenizer = AutoTokenizer.from_pretrained(model)
    with file.open(encoding="utf-8") as lines:
        texts = [json.loads(line)["text"] for line in lines] if file.suffix == ".jsonl" else [lines.read()]
    ids = [token for text in texts for token in tokenizer.encode(text)]
    whole = len(ids) // length
    return [ids[index * length : (index + 1) * length] for index in range(0, whole, max(1, whole // count))][:count]
