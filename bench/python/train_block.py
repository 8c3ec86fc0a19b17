"""train_block.py MODEL TOKENS STEPS: times a training step on block 2 in eager float32. ../train-block.mjs is its twin."""

import json
import sys
import time

import torch
from transformers import AutoModelForCausalLM

WARM_UP = 5


def wave(pitch: float, tokens: int, width: int) -> torch.Tensor:
    index = torch.arange(tokens * width, dtype=torch.float64)
    return torch.sin(pitch * index * index).float().view(1, tokens, width)


def main(folder: str, tokens: int, steps: int) -> None:
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, attn_implementation="sdpa").model
    block = model.layers[2]
    hidden, target = (wave(pitch, tokens, model.config.hidden_size) for pitch in (0.7, 1.3))
    rotation = model.rotary_emb(hidden, torch.arange(tokens)[None])
    optimizer = torch.optim.AdamW(block.parameters(), lr=1e-4, betas=(0.9, 0.95), eps=1e-12, weight_decay=0)

    losses: list[float] = []
    start = 0.0
    for step in range(1, WARM_UP + steps + 1):
        error = block(hidden, position_embeddings=rotation) - target
        loss = (error.square().mean(-1) / target.square().mean(-1).clamp(min=1e-6)).mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(block.parameters(), 1)
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
        if step == WARM_UP:
            start = time.perf_counter()
    print(json.dumps({"ms": 1000 * (time.perf_counter() - start) / steps, "first": losses[0], "last": losses[-1]}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
