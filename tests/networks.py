"""Policy networks as users write them, outside the package."""

import math

import torch
from torch import nn

import codesign


class Convolutional(codesign.PolicyNetwork):
    def __init__(self, channels: int = 4):
        super().__init__()
        self.channels = channels

    def build(self, shapes):
        fields, points = shapes.readings
        self.features = nn.Sequential(nn.Conv1d(fields, self.channels, 5, padding=2), nn.ReLU(), nn.Flatten())
        self.head = nn.Linear(self.channels * points + shapes.signals + 1, shapes.commands)

    def forward(self, readings, signals, memory, t):
        return self.head(torch.cat([self.features(readings), signals, t[:, None]], 1)), memory


class Plain(nn.Module):
    """It knows nothing of the package, makes its layers at once, has one that it never uses, and calls `len`."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))
        self.unused = nn.Linear(3, 3)

    def forward(self, readings, signals, memory, t):
        return self.layers(readings.view(len(readings), -1)), memory


class Linear(codesign.PolicyNetwork):
    def build(self, shapes):
        self.layer = nn.Linear(math.prod(shapes.readings), shapes.commands)

    def forward(self, readings, signals, memory, t):
        return self.layer(readings.flatten(1)), memory


class Sorting(Linear):
    """C has no translation of a sort."""

    def forward(self, readings, signals, memory, t):
        return self.layer(readings.flatten(1).sort(1).values), memory
