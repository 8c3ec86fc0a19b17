# yaml-language-server: $schema=../configs/schema.json
# FP8 weights, inputs and KV cache in compressed-tensors' layout: <output>/hf.
defaults:
  - quantize: fp8
  - _self_
model: ???
output: out/fp8
modes: [quantize]
quantize: { kv_cache: fp8 }
export: [hf]
fidelity: { max_kl: 0.1 }
