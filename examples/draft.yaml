# yaml-language-server: $schema=../configs/schema.json
# A GGUF and a draft for it: mtcli generate <output>/gguf/model.gguf --draft <output>/draft --prompt TEXT
model: ???
output: out/draft
modes: [quantize, speculative]
quantize: { scheme: q8_0 }
speculative: { method: eagle3, training_tokens: 2e6 }
export: [gguf]
