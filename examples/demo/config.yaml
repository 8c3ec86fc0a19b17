# What `mtcli demo` runs. With no data files, the model writes its own calibration and evaluation text.
modes: [prune, distill, quantize]
data: { samples: 256, evaluation_samples: 32, seq_len: 128 }
prune: { ffn_size: 256 }
distill: { training_tokens: 6e4 }
quantize: { scheme: w4a16, group_size: 64 }
export: [hf, onnx]
fidelity: { max_new_tokens: 32 }
