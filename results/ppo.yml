# The RL Zoo 2.9.2's entry for InvertedPendulum-v2, whose id Gymnasium no longer runs.
InvertedPendulum-v5:
  n_timesteps: 1000000
  policy: MlpPolicy
  normalize: true
  n_steps: 32
  batch_size: 64
  n_epochs: 5
  gamma: 0.999
  gae_lambda: 0.9
  learning_rate: 0.000222425
  ent_coef: 1.37976e-07
  clip_range: 0.4
  max_grad_norm: 0.3
  vf_coef: 0.19816
