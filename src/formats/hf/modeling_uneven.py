"""Loads a model whose layers differ in shape. Written by mtcli (Apache-2.0).

config.json has one entry for each layer in `block_configs`:

    {"attention": {"no_op": false, "num_attention_heads": 4, "num_key_value_heads": 2},
     "ffn": {"no_op": false, "intermediate_size": 256}}

A part with `"replace_with_linear": true` is its norm and one square matrix. Experts have their sizes under
`ffn.moe`, and Mamba under `attention.mamba`.

The model is the family's own, with each attention and FFN built again at its size. All arithmetic is transformers'.
"""

import copy

import torch
import transformers
from torch import nn
from transformers import Cache, PretrainedConfig

GUARD = " (this model has block_configs"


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


class WithoutScores(nn.Module):
    """gpt-oss's layers expect the router's scores beside the output."""

    def forward(self, hidden_states: torch.Tensor) -> tuple[torch.Tensor, None]:
        return super().forward(hidden_states), None


class NoExperts(WithoutScores, NoFfn):
    pass


class LinearExperts(WithoutScores, LinearFfn):
    pass


def resized(config: PretrainedConfig, part: dict[str, object]) -> PretrainedConfig:
    sizes = {key: part.get(key) for key in ("num_attention_heads", "num_key_value_heads", "intermediate_size")}
    if moe := part.get("moe"):
        width = "moe_intermediate_size" if hasattr(config, "moe_intermediate_size") else "intermediate_size"
        sizes |= {
            "num_local_experts": moe["num_local_experts"],
            "num_experts_per_tok": moe["num_experts_per_tok"],
            "moe_shared_expert_intermediate_size": moe["shared_expert_intermediate_dim"],
            width: moe["expert_intermediate_dim"],
        }
    if mamba := part.get("mamba"):
        sizes |= {
            "mamba_num_heads": mamba["num_heads"],
            "mamba_head_dim": mamba["head_dim"],
            "ssm_state_size": mamba["state_dim"],
            "n_groups": mamba["num_groups"],
        }
    own = copy.copy(config)
    for key, size in sizes.items():
        if size is not None:
            setattr(own, key, size)
    return own


class OwnHeads:
    """The shared config, but for the count of query heads, which Phi-3's attention looks up as it runs."""

    def __init__(self, shared: PretrainedConfig, heads: int) -> None:
        self.shared, self.num_attention_heads = shared, heads

    def __getattr__(self, name: str) -> object:
        if name == "shared" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.shared, name)


def again(module: nn.Module, config: PretrainedConfig, part: dict[str, object], *arguments: int) -> nn.Module:
    built = type(module)(resized(config, part), *arguments)
    # The shared config is where a later choice of kernel is recorded.
    for inner in built.modules():
        if hasattr(inner, "config"):
            inner.config = OwnHeads(config, inner.config.num_attention_heads) if hasattr(inner, "qkv_proj") else config
    return built


def rebuild(layer: nn.Module, index: int, config: PretrainedConfig) -> None:
    attention, ffn = (config.block_configs[index][part] for part in ("attention", "ffn"))
    size = config.hidden_size
    if hasattr(layer, "mixer"):
        # Nemotron-H has one part in each layer.
        if attention["no_op"] and ffn["no_op"]:
            layer.norm, layer.mixer = nn.Identity(), NoFfn()
        elif attention["no_op"]:
            layer.mixer = LinearFfn(size) if ffn.get("replace_with_linear") else again(layer.mixer, config, ffn)
        elif attention.get("replace_with_linear"):
            layer.mixer = LinearAttention(index, size)
        else:
            layer.mixer = again(layer.mixer, config, attention, index)
        return

    norms = (["input_layernorm"], ["post_attention_layernorm"])
    if hasattr(layer, "pre_feedforward_layernorm"):
        norms = (norms[0] + norms[1], ["pre_feedforward_layernorm", "post_feedforward_layernorm"])
    for part, names in zip((attention, ffn), norms):
        for name in names if part["no_op"] else []:
            setattr(layer, name, nn.Identity())
    if attention["no_op"]:
        layer.self_attn = NoAttention(index)
    elif attention.get("replace_with_linear"):
        layer.self_attn = LinearAttention(index, size)
    else:
        layer.self_attn = again(layer.self_attn, config, attention, index)
    with_scores = config.model_type == "gpt_oss"
    if ffn["no_op"]:
        layer.mlp = NoExperts() if with_scores else NoFfn()
    elif ffn.get("replace_with_linear"):
        layer.mlp = LinearExperts(size) if with_scores else LinearFfn(size)
    else:
        layer.mlp = again(layer.mlp, config, ffn)


class Uneven:
    def __init__(self, config: PretrainedConfig) -> None:
        # These saved values stop the stock classes. They are put back, so that a saved copy keeps them.
        guards = {key: value for key, value in vars(config).items() if isinstance(value, str) and GUARD in value}
        usable = {key: value.split(GUARD)[0] for key, value in guards.items()}
        if getattr(config, "num_local_experts", 0) == -1:
            guards["num_local_experts"], usable["num_local_experts"] = -1, 1
        config.update(usable)
        try:
            super().__init__(config)
            for index, layer in enumerate(self.model.layers):
                rebuild(layer, index, config)
        finally:
            config.update(guards)
        self.post_init()


def define(family: str, config_name: str) -> None:
    """Each family has a config class of its own, so that loading such a model registers nothing for the stock one."""
    if not hasattr(transformers, config_name):
        return
    config = type(f"Uneven{family}Config", (getattr(transformers, config_name),), {"__module__": __name__})
    bases = (Uneven, getattr(transformers, f"{family}ForCausalLM"))
    model = type(f"Uneven{family}ForCausalLM", bases, {"__module__": __name__, "config_class": config})
    globals().update({config.__name__: config, model.__name__: model})


for name in ("Llama", "Mistral", "Qwen2", "Qwen3", "Phi3", "Mixtral", "Qwen3Moe", "GptOss", "NemotronH"):
    define(name, f"{name}Config")
define("Gemma3", "Gemma3TextConfig")
