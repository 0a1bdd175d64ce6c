# VAC as published: `--algo vac_paper` builds VAC.paper(...), which turns every extension off.

default:
  n_timesteps: !!float 1e5
  policy: 'MlpPolicy'

vac/Circle-v0:
  n_timesteps: !!float 5e4
  policy: 'TabularPolicy'
  gamma: 0.9

vac/Grid-v0:
  n_timesteps: !!float 5e4
  policy: 'TabularPolicy'
  gamma: 0.9
