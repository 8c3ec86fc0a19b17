# yaml-language-server: $schema=../configs/schema.json
# A transformers.js folder, <output>/onnx. The embedding is much of a small model's download, so it is quantized too.
model: ???
output: out/browser
modes: [quantize]
quantize: { scheme: w4a16, group_size: 32, embedding: true }
export: [onnx]
