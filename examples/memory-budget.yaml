# yaml-language-server: $schema=../configs/schema.json
# The best mix of shapes and precisions whose weights and KV cache fit. Give MiB, or a share of the original.
model: ???
output: out/budget
modes: [puzzletron]
puzzletron:
  constraints: { target_memory: 60% }
  precisions: [w4a16, w8a16, bf16]
  batch_size: 1
  prefill_seq_len: 384
  generation_seq_len: 128
