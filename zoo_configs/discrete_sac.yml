default:
  n_timesteps: !!float 1e5
  policy: 'MlpPolicy'
