# QR-DQN's settings in RL Zoo 2.9.2 (hyperparams/qrdqn.yml), for benchmarks/fast_qrdqn.py.

CartPole-v1:
  n_timesteps: 50000
  policy: MlpPolicy
  learning_rate: 0.0023
  batch_size: 64
  buffer_size: 100000
  learning_starts: 1000
  gamma: 0.99
  target_update_interval: 10
  train_freq: 256
  gradient_steps: 128
  exploration_fraction: 0.16
  exploration_final_eps: 0.04
  policy_kwargs: dict(net_arch=[256, 256], n_quantiles=10)

Acrobot-v1:
  n_timesteps: 100000
  policy: MlpPolicy
  learning_rate: 0.00063
  batch_size: 128
  buffer_size: 50000
  learning_starts: 0
  gamma: 0.99
  target_update_interval: 250
  train_freq: 4
  gradient_steps: -1
  exploration_fraction: 0.12
  exploration_final_eps: 0.1
  policy_kwargs: dict(net_arch=[256, 256], n_quantiles=25)

LunarLander-v3:
  n_timesteps: 100000
  policy: MlpPolicy
  learning_rate: lin_1.5e-3
  batch_size: 128
  buffer_size: 100000
  learning_starts: 10000
  gamma: 0.995
  target_update_interval: 1
  train_freq: 256
  gradient_steps: -1
  exploration_fraction: 0.24
  exploration_final_eps: 0.18
  policy_kwargs: dict(net_arch=[256, 256], n_quantiles=170)

MountainCar-v0:
  n_timesteps: 120000
  policy: MlpPolicy
  learning_rate: 0.004
  batch_size: 128
  buffer_size: 10000
  learning_starts: 1000
  gamma: 0.98
  target_update_interval: 600
  train_freq: 16
  gradient_steps: 8
  exploration_fraction: 0.2
  exploration_final_eps: 0.07
  policy_kwargs: dict(net_arch=[256, 256], n_quantiles=25)
