# VAC as published: `--algo vac_paper` builds VAC.paper(...), which turns every extension off.
# The paper gives no discount; its results hold at 0.9. It draws 1,000 new transitions for each update,
# whereas these runs go round a shorter trajectory. `sb3-vac reproduce` follows the paper to the letter.

default:
  n_timesteps: !!float 1e5
  policy: 'MlpPolicy'

# The paper's first example: 55 states and no noise, so the next state is its own second sample.
vac/Circle-v0:
  n_timesteps: !!float 5e4
  policy: 'TabularPolicy'
  gamma: 0.9
  beta: 70
  ent_coef: 0.1
  learning_rate: 0.4286  # 30 / beta
  actor_learning_rate: 0.0571  # 4 / beta
  second_sample: 'same'
  learning_starts: 10000
  train_freq: 4  # 10,000 updates

# The paper's second example: a noisy 7x7 torus.
vac/Grid-v0:
  n_timesteps: !!float 1e5
  policy: 'TabularPolicy'
  gamma: 0.9
  beta: 30  # the step sizes are 30 / beta
  ent_coef: 0.0
  second_sample: 'bff'
  learning_starts: 50000
  train_freq: 10  # 5,000 updates
