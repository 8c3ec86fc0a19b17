# yaml-language-server: $schema=../configs/schema.json
# For mtcli sweep: four runs, compared in <output>/sweep.csv and <output>/report.html.
model: ???
output: out/sweep
modes: [prune, quantize]
sweep:
  grid:
    prune.ffn_size: [50%, 75%]
    quantize.scheme: [w4a16, w8a16]
