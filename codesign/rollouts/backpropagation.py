"""Differentiate a rollout by backpropagation through time: through the solver too, or through the controller alone."""

from codesign.control.task import Task
from codesign.rollouts.agent import Agent
from codesign.rollouts.paths import Paths
from codesign.rollouts.rollout import rollout
from codesign.spde.noise import NoiseSample


def differentiable_paths(task: Task, noise: NoiseSample, agent: Agent, through_solver: bool) -> Paths:
    """Roll out an agent so that autograd reaches its parameters from the drives and, if asked, from the states."""
    noise = task.with_learned(noise, agent.learned)
    recording = rollout(task, noise, agent, through_solver)
    return Paths(task, noise, recording, agent.actuation, *recording.records)
