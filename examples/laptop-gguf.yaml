# yaml-language-server: $schema=../configs/schema.json
# A file for llama.cpp: <output>/gguf/model.gguf.
model: ???
output: out/laptop
modes: [quantize]
quantize: { scheme: q4_k_m }
export: [gguf]
