"""The time to a good design on heat, beside Stable-Baselines3's PPO."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import codesign
from benchmarks.contenders import mark_training
from codesign.cli.main import main
from codesign.training import CoDesign

OPTIMAL_POSITIONS = [12 / 63, 32 / 63, 50 / 63]
GOAL = 624
FROM_SCRATCH = ["--config", "heat", "--model.actuators.search", "false", "--model.optimizer.settling", "0"]
FROM_SCRATCH += ["--model.loss.gradient", "score_function", "--model.policy.sees_time", "false"]
"""Without the search and the linear start, which would solve this linear problem before the loop begins."""
PPO_ENVIRONMENTS = 16


def ours(seeds: range, jax_seconds: float | None) -> float:
    """Print each seed's result, and return the longest training loop."""
    marks: list[float] = []
    reached: list[float] = []

    def validated(module: CoDesign) -> None:
        if module.trainer.callback_metrics["validation/objective"] <= GOAL:
            reached.append(time.perf_counter() - marks[-1])

    mark_training(marks)
    CoDesign.on_validation_end = validated  # type: ignore[method-assign, assignment]
    print(
        f"| seed | objective | first validation under {GOAL} | training loop | in JAX iterations |\n" + "|---" * 5 + "|"
    )
    for seed in seeds:
        reached.clear()
        with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(io.StringIO()):
            with contextlib.redirect_stderr(io.StringIO()):
                main(["fit", *FROM_SCRATCH, "--seed_everything", str(seed), "--trainer.default_root_dir", root])
            objective = json.loads(Path(root, "lightning_logs/version_0/design.json").read_text())["objective"]
        seconds = marks[-1] - marks[-2]
        first = f"{reached[0]:.1f} s" if reached else "never"
        in_jax = f"{seconds / jax_seconds:.0f}" if jax_seconds else ""
        print(f"| {seed} | {objective:.1f} | {first} | {seconds:.1f} s | {in_jax} |", flush=True)
    return max(end - start for start, end in zip(marks[::2], marks[1::2], strict=True))


def ppo(our_seconds: float, multiples: tuple[int, ...] = (1, 3, 10, 30)) -> None:
    """PPO is given the optimal positions, and normalised observations and rewards."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def environments() -> DummyVecEnv:
        return DummyVecEnv([lambda: codesign.make_env("heat", OPTIMAL_POSITIONS)] * PPO_ENVIRONMENTS)

    torch.set_num_threads(1)  # its small batches gain nothing from more
    training, testing = VecNormalize(environments(), gamma=0.9), environments()
    options = {"log_std_init": -1.0}
    agent = PPO("MlpPolicy", training, n_steps=100, batch_size=200, gamma=0.9, policy_kwargs=options, seed=0)
    print("\n| PPO's time | against ours | steps | objective |\n" + "|---" * 4 + "|")
    spent = 0.0
    for multiple in multiples:
        while spent < multiple * our_seconds:
            start = time.perf_counter()
            agent.learn(100 * PPO_ENVIRONMENTS, reset_num_timesteps=False)
            spent += time.perf_counter() - start
        costs = np.concatenate([_episode_costs(agent, training, testing) for _ in range(16)])
        result = f"{costs.mean():.1f} ± {costs.std() / np.sqrt(len(costs)):.1f}"
        print(f"| {spent:.0f} s | {multiple} x | {agent.num_timesteps:,} | {result} |", flush=True)


def _episode_costs(agent: Any, normaliser: Any, environments: Any) -> np.ndarray:
    observations, costs, done = environments.reset(), np.zeros(environments.num_envs), [False]
    while not done[0]:
        actions, _ = agent.predict(normaliser.normalize_obs(observations), deterministic=True)
        observations, rewards, done, _ = environments.step(actions)
        costs -= rewards
    return costs
