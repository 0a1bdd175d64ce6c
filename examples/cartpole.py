"""Train VAC on CartPole, save it, load it and print its return."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_vac import VAC

VAC("MlpPolicy", "CartPole-v1", seed=0).learn(20_000, progress_bar=True).save("vac_cartpole")

mean, std = evaluate_policy(VAC.load("vac_cartpole"), make_vec_env("CartPole-v1", seed=1), n_eval_episodes=20)
print(f"Saved vac_cartpole.zip. Return over 20 episodes: {mean:.1f} ± {std:.1f} (500 is the most)")
