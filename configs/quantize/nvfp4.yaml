# 4-bit float weights and activations, in groups of 16.
scheme: nvfp4
