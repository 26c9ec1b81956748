"""The user's equation that the stored run `own_equation` names."""

from codesign import Equation


class Pest(Equation):
    boundary = "neumann"
    initial = "0.2 + 0.8 * exp(-(x / 0.2)^2)"

    def __init__(self, spread: float = 0.2, growth: float = 2.0):
        self.spread, self.growth = spread, growth

    def linear(self, domain):
        return self.spread * domain.laplacian - 0.3 * domain.derivative(0)

    def nonlinear(self, state, t, domain):
        return self.growth * state * (1 - state.abs())
