# 4-bit integer weights, 16-bit activations.
scheme: w4a16
