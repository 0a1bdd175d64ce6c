# DQN on the circle and the grid, for which the RL Zoo has no entry. These two entries and SB3's defaults were
# tried on both envs with seed 0; each env got the one with the lowest median value gap along its curve.

vac/Circle-v0: &circle
  policy: 'MlpPolicy'
  learning_rate: lin_1e-3
  batch_size: 128
  buffer_size: 50000
  learning_starts: 1000
  train_freq: 4
  target_update_interval: 250
  exploration_fraction: 0.5
  exploration_final_eps: 0.2

vac/Grid-v0:
  <<: *circle
  learning_rate: lin_3e-3
  exploration_final_eps: 0.5
