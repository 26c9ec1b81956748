"""Mesh a steel bracket with Gmsh, and write the CalculiX decks for its matrices and for its frequencies.

Usage: python make_model.py FOLDER [ELEMENT_SIZE]. This stands in for your own pre-processor. The units are m, kg and s.
"""

import sys
from pathlib import Path

import gmsh
import numpy as np

MATERIAL = """*INCLUDE, INPUT=bracket.inp
*MATERIAL, NAME=STEEL
*ELASTIC
210e9, 0.3
*DENSITY
7850
*SOLID SECTION, ELSET=BRACKET, MATERIAL=STEEL
*BOUNDARY
WALL, 1, 3
*STEP
"""
STEPS = {"matrices": "*FREQUENCY, SOLVER=MATRIXSTORAGE\n", "frequencies": "*FREQUENCY\n10\n"}
QUADRATIC_TETRAHEDRON, CALCULIX_ORDER = 11, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]


def main(folder: str, size: str = "0.0066") -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    arm, platform = shapes.addBox(0, 0, 0, 0.3, 0.06, 0.012), shapes.addBox(0.24, 0.06, 0, 0.06, 0.1, 0.012)
    whole, _ = shapes.fuse([(3, arm)], [(3, platform)])
    shapes.cut(whole, [(3, shapes.addCylinder(0.15, 0.03, 0, 0, 0, 0.012, 0.012))])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", float(size))
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    nodes, coordinates, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(QUADRATIC_TETRAHEDRON)[1].reshape(-1, 10)[:, CALCULIX_ORDER]
    gmsh.finalize()

    points = np.reshape(coordinates, (-1, 3))
    lines = ["*NODE", *(f"{node}, {x:.9f}, {y:.9f}, {z:.9f}" for node, (x, y, z) in zip(nodes, points, strict=True))]
    lines += ["*ELEMENT, TYPE=C3D10, ELSET=BRACKET"]
    lines += [", ".join(map(str, [number, *cell])) for number, cell in enumerate(cells, start=1)]
    lines += ["*NSET, NSET=WALL", *map(str, nodes[points[:, 0] < 1e-9]), ""]
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "bracket.inp").write_text("\n".join(lines))
    for name, step in STEPS.items():
        Path(folder, f"{name}.inp").write_text(f"{MATERIAL}{step}*END STEP\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
