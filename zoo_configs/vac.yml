# VAC, tuned on seeds below 10. An argument that an entry leaves out has the library's default.

default:
  n_timesteps: 100000
  policy: MlpPolicy

CartPole-v1:
  n_timesteps: 50000
  policy: MlpPolicy
  learning_rate: lin_2e-3
  train_freq: 8
  gradient_steps: 8
  n_steps: 10
  ent_coef: 0.2
  policy_kwargs: dict(net_arch=[64, 64])

Acrobot-v1:
  n_timesteps: 50000
  policy: MlpPolicy
  gamma: 0.98
  learning_rate: lin_3e-3
  train_freq: 8
  gradient_steps: 8
  n_steps: 2
  bootstrap_grad_weight: 0
  exploration_eps: lin_1_0.1_0.1
  exploration_repeat: 8
  policy_kwargs: dict(batch_norm=False)  # the critic that this entry was tuned with

LunarLander-v3:
  n_timesteps: 150000
  policy: MlpPolicy

MountainCar-v0:
  n_timesteps: 120000
  policy: MlpPolicy
  learning_rate: lin_2e-3
  learning_starts: 2000
  train_freq: 16
  gradient_steps: 8
  n_steps: 5
  ent_coef: 0.02
  exploration_eps: lin_1_0.02_0.2
  exploration_repeat: 30  # held pushes swing the car up to the flag; single random ones cancel out
  policy_kwargs: dict(net_arch=[64, 64])

Pendulum-v1:
  n_timesteps: 10000
  policy: MlpPolicy
  learning_rate: lin_3e-3
  learning_starts: 500
  exploration_repeat: 1
  train_freq: 8
  gradient_steps: 16
  n_steps: 2
  ent_coef: 0.2
  bootstrap_grad_weight: 0.05
  policy_kwargs: dict(net_arch=[64, 64])

BipedalWalker-v3:
  n_timesteps: 200000
  policy: MlpPolicy
  gamma: 0.98  # that of the Zoo's SAC
  learning_starts: 3000
  policy_kwargs: dict(batch_norm=False)  # the critic that this entry was tuned with

# The large preset, for any robot: wider layers, and twice the updates.
HalfCheetah-v5: &robot
  n_timesteps: 1000000
  policy: MlpPolicy
  batch_size: 128
  replay_ratio: 2
  policy_delay: 3
  target_entropy: 0  # a gait that was learned under more noise falls less often
  policy_kwargs: dict(net_arch=[192, 192])

Hopper-v5: *robot
Walker2d-v5: *robot
Ant-v5: *robot
Humanoid-v5: *robot
Ant-v4: *robot
Humanoid-v4: *robot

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
