"""The option `--break`, which breaks the package on purpose to show that the tests can fail.

A test whose name claims something that a breakage destroys is marked `@pytest.mark.needs("optimizer", ...)`.
`scripts/test --slow --break optimizer` runs the tests with that mark, and succeeds only if every one of them fails.
With `-k`, the other tests that match run too, and count as usual. Processes that a test starts are not broken.
"""

import math
from types import SimpleNamespace

import pytest
import torch

from codesign.control.design import Design
from codesign.control.policies.network import DefaultNetwork
from codesign.control.policies.wrapped import WrappedNetwork
from codesign.errors import RunError
from codesign.initialization import classical, proposal
from codesign.initialization.search import Best
from codesign.training import CoDesign


def skip_the_optimizer_step(patch):
    """Drop all gradients just before the step, so that updates are counted but change nothing, in the race too."""
    hook = CoDesign.on_before_optimizer_step

    def without_gradients(self, optimizer):
        hook(self, optimizer)
        optimizer.zero_grad(set_to_none=True)

    patch.setattr(CoDesign, "on_before_optimizer_step", without_gradients)


def zero_the_network(patch):
    """Make the network's output zero, whatever its weights. The linear feedback still acts."""
    for kind in (DefaultNetwork, WrappedNetwork):

        def silent(self, surroundings, part=kind.part):
            scale, self.output_scale = self.output_scale, torch.zeros_like(self.output_scale)
            try:
                return part(self, surroundings)
            finally:
                self.output_scale = scale

        patch.setattr(kind, "part", silent)


def flip_the_position_gradient(patch):
    """Keep the positions of actuators and sensors, but reverse the gradient that reaches them."""
    points = Design.points.fget

    def flipped(self):
        values = points(self)
        return 2 * values.detach() - values

    patch.setattr(Design, "points", property(flipped))


def no_moves(placement, widths, layout, free):
    return SimpleNamespace(evenly_spread=lambda: layout, random_layouts=lambda count: [])


def skip_the_search(patch):
    """Make `fit` keep the layout that it drew. `evaluate` still searches, so it can tell."""
    patch.setattr(classical, "best_lqg_layout", lambda _, layout, *__: Best(layout, math.nan, "skipped", True))
    patch.setattr(proposal, "Moves", no_moves)


BREAKAGES = {
    "optimizer": skip_the_optimizer_step,
    "network": zero_the_network,
    "position-gradient": flip_the_position_gradient,
    "search": skip_the_search,
}


def pytest_addoption(parser):
    parser.addoption("--break", choices=list(BREAKAGES), help="break this, and expect the tests that need it to fail")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*parts): must fail when --break breaks any of these parts")
    if broken := config.getoption("--break"):
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        BREAKAGES[broken](patch)


def needs_of(item):
    parts = {part for mark in item.iter_markers("needs") for part in mark.args}
    if unknown := parts - set(BREAKAGES):
        raise pytest.UsageError(f"{item.nodeid} needs {sorted(unknown)}, which --break does not know")
    return parts


def pytest_collection_modifyitems(config, items):
    broken = config.getoption("--break")
    claiming = [item for item in items if broken in needs_of(item)]
    # Only a failed check or a failed run counts. Any other error may be the breakage's own.
    failures = (AssertionError, pytest.fail.Exception, RunError)
    failure = pytest.mark.xfail(reason=f"--break {broken}", raises=failures, strict=True)
    for item in claiming:
        item.add_marker(failure)
    if broken and not config.getoption("keyword"):
        config.hook.pytest_deselected(items=[item for item in items if item not in claiming])
        items[:] = claiming
