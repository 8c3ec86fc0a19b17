"""drafts.py JOBS.json: as runtimes.py, with jobs that run drafts in speculators' and Model Optimizer's own classes.

Each gives logits as `[anchors × guesses, draft vocabulary]`. The target's states come from transformers, at the layers
that the draft's config names, counted as that library counts them.
"""

import json
import sys
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedModel, Qwen3Config

from runtimes import JOBS, Result, attempt, encoded


def read_target(folder: str, ids: list[int], entries: list[int]) -> tuple[PreTrainedModel, torch.Tensor]:
    """`entries` index `hidden_states`, whose first is the embedding."""
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    hidden = model(torch.tensor([ids]), output_hidden_states=True).hidden_states
    return model, torch.cat([hidden[entry] for entry in entries], dim=-1)


def read_config(folder: str) -> dict:
    return json.loads((Path(folder) / "config.json").read_text(encoding="utf-8"))


def speculators_eagle3(draft: str, target: str, ids: list[int], anchors: list[int]) -> Result:
    """Its training-time test. Loading also reads the target from the folder that the config names."""
    from speculators import SpeculatorModel, SpeculatorModelConfig

    config = SpeculatorModelConfig.from_pretrained(draft)
    config.transformer_layer_config._attn_implementation = "eager"
    model = SpeculatorModel.from_pretrained(draft, config=config)
    _, states = read_target(target, ids, model.target_layer_ids)
    steps = []
    model.lm_head.register_forward_hook(lambda _module, _inputs, logits: steps.append(logits[0]))
    tokens = torch.tensor([ids[1:]])
    count = config.speculators_config.proposal_methods[0].speculative_tokens
    model(states[:, :-1], tokens, torch.zeros_like(tokens), ttt_steps=count)
    vocabulary = torch.arange(len(model.d2t)) + model.d2t
    assert torch.equal(vocabulary, model.t2d.nonzero()[:, 0])
    logits = [step[anchor - 1] for anchor in anchors for step in steps]
    return {"logits": encoded(torch.stack(logits)), "ids": vocabulary.tolist()}


def modelopt_eagle3(draft: str, target: str, ids: list[int], anchors: list[int], steps: int) -> Result:
    """Step by step, with the whole chain run again each time."""
    from modelopt.torch.speculative.plugins.modeling_eagle import EagleModule
    from transformers.models.llama.modeling_llama import LlamaDecoderLayer

    values = read_config(draft)
    config = LlamaConfig(**values, **values["eagle_config"], has_lm_head=True, eagle_decoder_type="llama")
    config._attn_implementation = "eager"
    module = EagleModule(config, LlamaDecoderLayer)
    module.load_state_dict(load_file(Path(draft) / "model.safetensors"))
    module._maybe_init_rope()
    model, states = read_target(target, ids, [layer + 1 for layer in config.eagle_aux_hidden_state_layer_ids])
    logits = []
    for anchor in anchors:
        features = module.fc(states[:, :anchor])
        for length in range(anchor, anchor + steps):
            embedded = model.get_input_embeddings()(torch.tensor([ids[1 : length + 1]]))
            causal = torch.full((1, 1, length, length), -torch.inf).triu(1)
            normed, raw, _ = module(features, embedded, causal)
            features = torch.cat([features, raw[:, -1:]], dim=1)
            logits.append(module.lm_head(normed)[0, -1])
    return {"logits": encoded(torch.stack(logits)), "ids": (torch.arange(len(module.d2t)) + module.d2t).tolist()}


def modelopt_dflash(draft: str, target: str, ids: list[int], anchors: list[int]) -> Result:
    from modelopt.torch.speculative.plugins.modeling_dflash import DFlashModule

    values = read_config(draft)
    config = Qwen3Config(**values, **values["dflash_config"])
    config._attn_implementation = "sdpa"
    module = DFlashModule(config)
    module.load_state_dict(load_file(Path(draft) / "model.safetensors"))
    model, states = read_target(target, ids, [layer + 1 for layer in config.target_layer_ids])
    logits = []
    for anchor in anchors:
        block = torch.tensor([[ids[anchor]] + [config.mask_token_id] * (config.block_size - 1)])
        positions = torch.arange(anchor + config.block_size)[None]
        hidden = module(model.get_input_embeddings()(block), states[:, :anchor], positions)
        logits.append(model.lm_head(hidden)[0, 1:])
    return {"logits": encoded(torch.cat(logits))}


JOBS.update({job.__name__: job for job in (speculators_eagle3, modelopt_eagle3, modelopt_dflash)})

if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    results = [attempt(**job) for job in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))]
    print(f"\n{json.dumps(results)}")
