# DiscreteSAC, tuned on seeds below 10. An argument that an entry leaves out has the library's default.

default:
  n_timesteps: 100000
  policy: MlpPolicy

CartPole-v1: &small
  n_timesteps: 50000
  policy: MlpPolicy
  learning_rate: lin_2e-3
  train_freq: 16
  gradient_steps: 4
  target_entropy: 0.5
  policy_kwargs: dict(net_arch=[64, 64])

Acrobot-v1:
  <<: *small
  n_timesteps: 100000
  n_steps: 2
  tau: 0.05
  target_entropy: 0.1
  exploration_eps: lin_1_0.02_0.1
  exploration_repeat: 8

LunarLander-v3:
  n_timesteps: 100000
  policy: MlpPolicy
  learning_rate: lin_2e-3
  train_freq: 16
  gradient_steps: 4
  tau: 0.1
  ent_coef: 0.05
  exploration_eps: lin_0.3_0.02_0.3
  exploration_repeat: 4

MountainCar-v0:
  <<: *small
  n_timesteps: 120000
  n_steps: 5
  target_entropy: auto
  exploration_eps: lin_1_0.1_0.5
  exploration_repeat: 30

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
