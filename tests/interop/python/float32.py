"""compressed-tensors unpacks 4-bit floats to bfloat16 whatever the model's type, and a float32 model then fails to run."""

import torch
from transformers import PreTrainedModel


def in_float32(model: PreTrainedModel) -> PreTrainedModel:
    """Unpacks a quantized model now, and widens its weights. Its activations are still rounded."""
    quantizer = getattr(model, "hf_quantizer", None)
    if hasattr(quantizer, "compressor"):
        quantizer.compressor.decompress_model(model)
        for parameter in model.parameters():
            if parameter.dtype == torch.bfloat16:
                parameter.data = parameter.data.float()
    return model
