"""Draws the pictures of docs/gallery.md, from the runs that `reproduce.py` has made."""

import argparse
import io
from pathlib import Path

from benchmarks.fits import last_checkpoint
from matplotlib.figure import Figure
from PIL import Image
from results.runs import ROOT, folder_name

from codesign.config.files import shipped_names
from codesign.reports.figures.animation import side_by_side
from codesign.reports.figures.fields import space_time
from codesign.reports.figures.scene import Scene
from codesign.runs.checkpoint import read_run


def picture(scene: Scene) -> Figure:
    if scene.domain.dims == 1 and not scene.position_parts:
        return space_time(scene)
    figure, show = side_by_side(scene)
    show(len(scene.times) - 1)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=shipped_names(), help="by default every shipped config")
    parser.add_argument("--runs", type=Path, default=Path("runs", "full"))
    options = parser.parse_args()
    for name in options.names:
        checkpoint = last_checkpoint(options.runs / folder_name(name))
        picture(Scene(read_run(checkpoint).closed_loop(), seed=0, rollouts=1)).savefig(buffer := io.BytesIO(), dpi=100)
        small = Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(ROOT / "docs" / "figures" / f"{folder_name(name)}.png", optimize=True)


if __name__ == "__main__":
    main()
