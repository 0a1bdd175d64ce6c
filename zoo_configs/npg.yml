# NPG, tuned on seeds below 10. An argument that an entry leaves out has the library's default.

default:
  n_timesteps: 100000
  policy: MlpPolicy

vac/Circle-v0: &table
  n_timesteps: 50000
  policy: TabularPolicy
  gamma: 0.9
  behavior: uniform
  learning_rate: lin_0.5
  learning_starts: 1000
  batch_size: 1024
  train_freq: 256
  gradient_steps: 4

vac/Grid-v0: *table
