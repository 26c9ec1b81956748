"""The control problem, the actuators and the policy, rollouts and losses. Plain PyTorch."""
