# For LightningCLI(qsclearn.ChannelModule, qsclearn.RecordDataModule); see docs/lightning.md.
seed_everything: 0
model:
  channel:
    class_path: qsclearn.QuantumStateChannel
    init_args: {inputs: 2, outputs: 2, size: 2}
  objective: likelihood
data:
  record: record.csv
trainer:
  max_epochs: 10
  accelerator: cpu
  log_every_n_steps: 1
