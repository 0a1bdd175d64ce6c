# VAC. An argument that an entry leaves out has the library's default, and most entries set only a budget.

default:
  n_timesteps: 100000
  policy: MlpPolicy

CartPole-v1:
  n_timesteps: 50000
  policy: MlpPolicy

Acrobot-v1:
  n_timesteps: 50000
  policy: MlpPolicy

LunarLander-v3:
  n_timesteps: 150000
  policy: MlpPolicy

MountainCar-v0:
  n_timesteps: 40000
  policy: MlpPolicy

Pendulum-v1:
  n_timesteps: 10000
  policy: MlpPolicy
  # The same final return as with the defaults, in fewer steps and less time.
  learning_rate: lin_3e-3
  learning_starts: 500
  n_steps: 2
  novelty_coef: 0
  policy_kwargs: dict(net_arch=[64, 64])

BipedalWalker-v3:
  n_timesteps: 200000
  policy: MlpPolicy
  gamma: 0.98  # that of the Zoo's SAC

HalfCheetah-v5: &robot
  n_timesteps: 1000000
  policy: MlpPolicy

Hopper-v5: *robot
Walker2d-v5: *robot
Ant-v5: *robot
Humanoid-v5: *robot
Ant-v4: *robot
Humanoid-v4: *robot

# Every Atari game. It needs ale-py and OpenCV, and has the budget and the wrappers of the Zoo's DQN.
atari:
  n_timesteps: 10000000
  policy: CnnPolicy
  env_wrapper:
    - stable_baselines3.common.atari_wrappers.AtariWrapper
  frame_stack: 4
  learning_rate: lin_1e-4

# MinAtar's ids exist once `minatar.gym.register_envs()` has run: call it in a module for --gym-packages.
MinAtar/Asterix-v1: &minatar
  n_timesteps: 200000
  policy: MlpPolicy

MinAtar/Breakout-v1: *minatar
MinAtar/Freeway-v1: *minatar
MinAtar/Seaquest-v1: *minatar
MinAtar/SpaceInvaders-v1: *minatar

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
