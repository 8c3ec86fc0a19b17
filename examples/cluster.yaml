# yaml-language-server: $schema=../configs/schema.json
# For mtcli launch: a search whose layers are shared among 8 Slurm jobs. --dry-run prints the scripts.
# Every node must see model, output and the data.
model: ???
output: out/cluster
modes: [puzzletron, quantize]
puzzletron:
  constraints: { num_params: 75% }
quantize: { scheme: w4a16 }

executor: slurm
workers: 8
slurm_config: { cpus_per_task: 16, time: "08:00:00" }
