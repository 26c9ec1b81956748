"""Actuators and sensors on the domain: where they may stand, what they drive and what they read."""
