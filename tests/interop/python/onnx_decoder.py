"""Runs an exported decoder from what the file itself declares, with no help from a config."""

import numpy as np
from onnxruntime import InferenceSession


def decoder_logits(session: InferenceSession, ids: np.ndarray) -> np.ndarray:
    """`[tokens, vocabulary]` for one sequence, from an empty cache."""
    row = ids.astype(np.int64).reshape(1, -1)
    tokens = {
        "input_ids": row,
        "attention_mask": np.ones_like(row),
        "position_ids": np.arange(row.size, dtype=np.int64).reshape(1, -1),
        "num_logits_to_keep": np.zeros((), np.int64),
    }
    feeds = {
        name: tokens[name] if name in tokens else np.empty((1, shape[1], 0, shape[3]), np.float16 if "16" in kind else np.float32)
        for name, shape, kind in ((value.name, value.shape, value.type) for value in session.get_inputs())
    }
    return session.run(["logits"], feeds)[0][0]
