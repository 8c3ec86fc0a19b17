# 8-bit integer weights, 16-bit activations.
scheme: w8a16
