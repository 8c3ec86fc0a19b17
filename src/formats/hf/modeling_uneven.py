"""Loads a Llama, Mistral, Qwen2 or Qwen3 whose layers differ in shape. Written by mtcli (Apache-2.0).

config.json has one entry for each layer in `block_configs`:

    {"attention": {"no_op": false, "num_attention_heads": 4, "num_key_value_heads": 2},
     "ffn": {"no_op": false, "intermediate_size": 256}}

A part with `"replace_with_linear": true` is its norm and one square matrix.

The model is the family's own, with each attention and FFN built again at its size. All arithmetic is transformers'.
"""

import copy

import torch
from torch import nn
from transformers import (
    Cache,
    LlamaConfig,
    LlamaForCausalLM,
    MistralConfig,
    MistralForCausalLM,
    PretrainedConfig,
    Qwen2Config,
    Qwen2ForCausalLM,
    Qwen3Config,
    Qwen3ForCausalLM,
)


class NoAttention(nn.Module):
    def __init__(self, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx = layer_idx

    def forward(
        self, hidden_states: torch.Tensor, past_key_values: Cache | None = None, **_: object
    ) -> tuple[torch.Tensor, None]:
        if past_key_values is not None:
            # Masks and positions are sized from the cache of one layer, which may be this one, so it counts tokens.
            marks = hidden_states.new_zeros(hidden_states.shape[0], 1, hidden_states.shape[1], 1)
            past_key_values.update(marks, marks, self.layer_idx)
        return torch.zeros_like(hidden_states), None


class NoFfn(nn.Module):
    def forward(self, hidden_states: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(hidden_states)


class LinearAttention(NoAttention):
    def __init__(self, layer_idx: int, size: int) -> None:
        super().__init__(layer_idx)
        self.linear_attn = nn.Linear(size, size, bias=False)

    def forward(
        self, hidden_states: torch.Tensor, past_key_values: Cache | None = None, **_: object
    ) -> tuple[torch.Tensor, None]:
        super().forward(hidden_states, past_key_values)
        return self.linear_attn(hidden_states), None


class LinearFfn(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.linear_mlp = nn.Linear(size, size, bias=False)

    def forward(self, hidden_states: torch.Tensor) -> torch.Tensor:
        return self.linear_mlp(hidden_states)


def resized(config: PretrainedConfig, sizes: dict[str, int | bool | None]) -> PretrainedConfig:
    own = copy.copy(config)
    for key, size in sizes.items():
        if key != "no_op" and size is not None:
            setattr(own, key, size)
    return own


def rebuild(layer: nn.Module, index: int, config: PretrainedConfig) -> None:
    attention, ffn = (config.block_configs[index][part] for part in ("attention", "ffn"))
    if attention["no_op"]:
        layer.input_layernorm, layer.self_attn = nn.Identity(), NoAttention(index)
    elif attention.get("replace_with_linear"):
        layer.self_attn = LinearAttention(index, config.hidden_size)
    else:
        layer.self_attn = type(layer.self_attn)(resized(config, attention), index)
        # The shared config is where a later choice of attention kernel is recorded.
        layer.self_attn.config = config
    if ffn["no_op"]:
        layer.post_attention_layernorm, layer.mlp = nn.Identity(), NoFfn()
    elif ffn.get("replace_with_linear"):
        layer.mlp = LinearFfn(config.hidden_size)
    else:
        layer.mlp = type(layer.mlp)(resized(config, ffn))


class Uneven:
    def __init__(self, config: PretrainedConfig) -> None:
        # The saved name of the activation stops the stock classes. It is put back, so that a saved copy keeps it.
        guard, config.hidden_act = config.hidden_act, "silu"
        try:
            super().__init__(config)
            for index, layer in enumerate(self.model.layers):
                rebuild(layer, index, config)
        finally:
            config.hidden_act = guard
        self.post_init()


# Each family has a config class of its own, so that loading such a model registers nothing for the stock one.
class UnevenLlamaConfig(LlamaConfig):
    pass


class UnevenLlamaForCausalLM(Uneven, LlamaForCausalLM):
    config_class = UnevenLlamaConfig


class UnevenMistralConfig(MistralConfig):
    pass


class UnevenMistralForCausalLM(Uneven, MistralForCausalLM):
    config_class = UnevenMistralConfig


class UnevenQwen2Config(Qwen2Config):
    pass


class UnevenQwen2ForCausalLM(Uneven, Qwen2ForCausalLM):
    config_class = UnevenQwen2Config


class UnevenQwen3Config(Qwen3Config):
    pass


class UnevenQwen3ForCausalLM(Uneven, Qwen3ForCausalLM):
    config_class = UnevenQwen3Config
