"""Runs an exported decoder from what the file itself declares, with no help from a config."""

import numpy as np
from onnxruntime import InferenceSession


def token_inputs(ids: np.ndarray, past: int = 0, keep: int = 0) -> dict[str, np.ndarray]:
    """For one sequence that has `past` tokens in its cache. A file may take only some of these."""
    row = ids.astype(np.int64).reshape(1, -1)
    return {
        "input_ids": row,
        "attention_mask": np.ones((1, past + row.size), np.int64),
        "position_ids": past + np.arange(row.size, dtype=np.int64).reshape(1, -1),
        "num_logits_to_keep": np.array(keep, np.int64),
    }


def empty_cache(session: InferenceSession, head_dim: int = 0) -> dict[str, np.ndarray]:
    """`head_dim` is for a file that leaves it open."""
    return {
        value.name: np.empty((1, value.shape[1], 0, value.shape[3] if isinstance(value.shape[3], int) else head_dim), np.float16 if "16" in value.type else np.float32)
        for value in session.get_inputs()
        if value.name.startswith("past_key_values")
    }


def decoder_logits(session: InferenceSession, ids: np.ndarray, head_dim: int = 0) -> np.ndarray:
    """`[tokens, vocabulary]` for one sequence, from an empty cache."""
    given = token_inputs(ids) | empty_cache(session, head_dim)
    return session.run(["logits"], {value.name: given[value.name] for value in session.get_inputs()})[0][0]
