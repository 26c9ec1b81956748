"""Print what was read from a config's mesh file, before anything that depends on it can fail or take long."""

import os
from typing import TextIO

from codesign.config.files import Config, merge
from codesign.config.schema import build
from codesign.errors import under
from codesign.space.mesh.mesh import Mesh
from codesign.space.mesh.summary import summary
from codesign.waiting import waiting_for
from codesign.workflows.tables import print_table

RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK")
"""The variables in which launchers number their processes. There is no Trainer to ask yet."""


def with_mesh_shown(config: Config, stream: TextIO) -> Config:
    """Print the summary of any mesh on the first rank. Return the config with the mesh packed, so it is read once."""
    problem = config["model"].get("problem") if isinstance(config["model"], dict) else None
    stated = problem.get("mesh") if isinstance(problem, dict) else None
    if not isinstance(stated, dict) or any(os.environ.get(name, "0") != "0" for name in RANKS):
        return config
    with under("model.problem.mesh"), waiting_for("reading the mesh"):
        mesh = build(Mesh, stated | {"groups": {}})  # the config's own groups may be what is wrong
        sections = summary(mesh.regions)
    print_table({label: "\n".join(lines) for label, lines in sections.items()}, stream=stream)
    return merge(config, {"model": {"problem": {"mesh": {"file": mesh.file}}}})
