# 8-bit integer weights, and 8-bit activations with a scale for each token.
scheme: w8a8
algorithm: smoothquant
