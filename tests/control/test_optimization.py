import pytest
import torch

from codesign.control.optimization import Optimization
from codesign.training.shampoo import OneSidedShampoo


def descend(optimizer_class, loss, shape, steps, **options):
    parameter = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimizer = optimizer_class([parameter], lr=0.02, betas=(0.9, 0.95), **options)
    for step in range(steps):
        optimizer.zero_grad()
        loss(parameter, step).backward()
        optimizer.step()
    return parameter.detach()


def test_vectors_get_adam():
    def loss(parameter, step):
        return (parameter - torch.arange(1, 4)).pow(4).sum()

    torch.testing.assert_close(descend(OneSidedShampoo, loss, 3, 30), descend(torch.optim.Adam, loss, 3, 30, eps=1e-12))


def test_matrices_are_learned_alike_in_any_basis_of_the_inputs():
    generator = torch.Generator().manual_seed(0)
    inputs, outputs = (torch.randn(size, 40, generator=generator, dtype=torch.float64) for size in (6, 8))
    rotation = torch.linalg.qr(inputs[:, :6]).Q
    plain, rotated = (
        descend(OneSidedShampoo, lambda w, _, x=x: (w @ x - outputs).square().sum(), (8, 6), 25)
        for x in (inputs, rotation @ inputs)
    )
    torch.testing.assert_close(rotated @ rotation, plain)


def test_one_wild_gradient_does_not_freeze_learning():
    moved = descend(OneSidedShampoo, lambda w, step: -w.sum() * (1e15 if step == 5 else 1), 1, 100)
    assert moved.item() > 0.9 * 100 * 0.02


def test_schedule():
    settings = Optimization(policy_lr=1.0, position_lr=2.0, hold_positions=10, warmup=4)
    assert settings.rates(0, 100) == (0.25, 0)
    assert settings.rates(50, 100) == pytest.approx((0.5, 1.0))
    assert [settings.width_blend(update, 100) for update in (0, 25, 50, 99)] == [1, 0.5, 0, 0]


def test_alternating_updates_take_turns():
    settings = Optimization(hold_positions=1, alternate=2)
    turns = [tuple(map(bool, settings.rates(update, 100))) for update in range(6)]
    assert turns == [(True, False)] * 3 + [(False, True)] * 2 + [(True, False)]
