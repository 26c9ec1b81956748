"""Lists Gmsh's element types, whose corners always come first among their nodes."""

from codesign.errors import InputError

NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
    "pyramid": {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385},
    "wedge": {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550},
    "hexahedron": {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000},
}
"""For each shape, the number of nodes of each complete type."""
NODES_ON_EDGES = {
    "triangle": {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    "pyramid": {19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
    "wedge": {18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    "hexahedron": {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
}
"""The same for the incomplete types, which have nodes only on their edges."""
TRIHEDRON = 140
"""A flat element that joins a quadrilateral face to two triangles, and has no volume."""
TYPES = {TRIHEDRON: ("", 4)} | {
    number: (shape, nodes)
    for table in (NODES, NODES_ON_EDGES)
    for shape, types in table.items()
    for number, nodes in types.items()
}


def element_type(number: int) -> tuple[str, int]:
    """Return a type's shape and its number of nodes. The shape is empty if such elements are no part of the mesh."""
    if number not in TYPES:
        raise InputError(
            f"has elements of Gmsh's type {number}, which cannot be read. Mesh it with triangles or tetrahedra."
        )
    return TYPES[number]
