"""Domain makes the subclass that suits its geometry."""

import pickle
import subprocess
import sys

import pytest
import torch

from codesign import Grid, Mesh
from codesign.spde import Domain
from tests import meshes


def test_a_domain_unpickles_where_only_its_base_class_was_imported():
    domains = [Domain(geometry, "neumann", dtype=torch.float32) for geometry in (Grid(), Mesh(**meshes.even(4)))]
    script = (
        "import pickle, sys; from codesign.space.domain import Domain\n"
        "for each in pickle.load(sys.stdin.buffer): print(type(each).__name__, isinstance(each, Domain), each.dtype)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(domains), capture_output=True, check=True
    )
    assert result.stdout.decode().splitlines() == ["GridDomain True torch.float32", "MeshDomain True torch.float32"]


def test_a_domain_refuses_any_other_geometry():
    with pytest.raises(TypeError, match="needs a Grid or a Mesh"):
        Domain(64, "neumann")
