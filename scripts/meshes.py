"""Makes the meshes of the shipped configs, in millimetres. It needs `pip install gmsh`."""

from collections.abc import Callable, Iterable
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parents[1] / "configs" / "meshes"
shapes = gmsh.model.occ


def board() -> None:
    """A circuit board with four screw holes, a slot, a copper plane and three chips."""
    holes = [shapes.addDisk(x, y, 0, 2.5, 2.5) for x in (6, 94) for y in (6, 54)]
    holes.append(shapes.addRectangle(64, 16, 0, 3, 32, roundedRadius=1.4))
    outline = shapes.addRectangle(0, 0, 0, 100, 60, roundedRadius=3)
    plate, _ = shapes.cut([(2, outline)], [(2, hole) for hole in holes])
    inlays = {
        "copper": shapes.addRectangle(14, 24, 0, 40, 28),
        "processor": shapes.addRectangle(20, 32, 0, 14, 14),
        "regulator": shapes.addRectangle(42, 7, 0, 10, 8),
        "radio": shapes.addRectangle(72, 30, 0, 10, 10),
    }
    pieces, by_shape = shapes.fragment(plate, [(2, inlay) for inlay in inlays.values()])
    shapes.synchronize()
    name_group("board", pieces)
    for name, own in zip(inlays, by_shape[1:], strict=True):
        name_group(name, own)
    centres = [(x, y) for x in (6, 94) for y in (6, 54)]
    name_group("screws", [edge for x, y in centres for edge in within(1, x - 3, y - 3, -1, x + 3, y + 3, 1)])


def bracket() -> None:
    """An angle with a rib. Its foot is bolted down, and its upright holds a lens in a bore."""
    blocks = [shapes.addBox(0, 0, 0, 70, 44, 7), shapes.addBox(0, 0, 0, 7, 44, 70), shapes.addWedge(0, 0, 0, 38, 30, 6)]
    shapes.rotate([(3, blocks[2])], 0, 0, 0, 1, 0, 0, 1.5707963267948966)
    shapes.translate([(3, blocks[2])], 7, 25, 7)
    angle, _ = shapes.fuse([(3, blocks[0])], [(3, block) for block in blocks[1:]])
    holes = [shapes.addCylinder(57, y, -1, 0, 0, 9, 4) for y in (10, 34)]
    holes.append(shapes.addCylinder(-1, 22, 53, 9, 0, 0, 10))
    solid, _ = shapes.cut(angle, [(3, hole) for hole in holes])
    shapes.synchronize()
    name_group("bracket", solid)
    name_group("bore", within(2, -1, 11, 42, 8, 33, 64))
    name_group("bolts", within(2, 52, 0.5, -1, 62, 43.5, 8))
    name_group("inner_face", within(2, 6.9, -1, 6, 7.1, 45, 71))


def within(dimension: int, *corners: float) -> list[tuple[int, int]]:
    return gmsh.model.getEntitiesInBoundingBox(*corners, dim=dimension)


def name_group(name: str, entities: Iterable[tuple[int, int]]) -> None:
    dimensions, tags = zip(*entities, strict=True)
    gmsh.model.addPhysicalGroup(dimensions[0], tags, name=name)


def write(draw: Callable[[], None], dims: int, size: float) -> None:
    gmsh.clear()
    draw()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dims)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    for tag, point in zip(tags, coordinates.reshape(-1, 3).round(4), strict=True):  # for a smaller file
        gmsh.model.mesh.setNode(tag, point, [])
    path = FOLDER / f"{draw.__name__}.msh"
    gmsh.write(str(path))
    print(f"{path.name}: {len(tags):,} nodes")


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    write(board, dims=2, size=2.0)
    write(bracket, dims=3, size=1.7)
    gmsh.finalize()


if __name__ == "__main__":
    main()
