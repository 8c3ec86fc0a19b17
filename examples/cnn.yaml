# yaml-language-server: $schema=../configs/schema.json
# An image model with a quarter less arithmetic, in int8: <output>/onnx/model.onnx.
model: ???
output: out/cnn
data:
  calibration: ???
  mean: [0.485, 0.456, 0.406]
  std: [0.229, 0.224, 0.225]
modes: [fastnas, distill, quantize]
fastnas:
  constraints: { flops: 75% }
distill: { epochs: 2 }
quantize: { scheme: w8a8 }
