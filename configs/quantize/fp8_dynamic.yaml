# FP8 weights with a scale for each channel, and FP8 activations with one for each token.
scheme: fp8_dynamic
