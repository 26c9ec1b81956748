"""What users state and what is learned: the problem, the actuators, the sensors, the policy, the controller."""
