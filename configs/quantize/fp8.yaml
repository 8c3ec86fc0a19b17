# FP8 weights and activations, with one calibrated scale for each tensor.
scheme: fp8
