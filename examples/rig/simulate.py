"""Simulate the heated bar with py-pde, and let a compiled loop control it. This uses nothing of spde-codesign.

Usage: python simulate.py LOOP EXPORT_FOLDER
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pde

SCHEDULE = [(55.0, 1200), (78.0, 1200), (500.0, 600), (62.0, 1800)]
"""Each set point in °C, and the seconds for which it holds. The heater cannot reach the third."""
AIR, GAIN, LAG, STEP = 12.0, 0.9, 9.0, 0.5
"""What the controller is not told, and the simulator's own time step."""


def main(program: str, export: str) -> None:
    design = json.loads(Path(export, "design.json").read_text())
    grid = pde.CartesianGrid([(0, 0.2)], 16)
    bar, random = pde.ScalarField(grid, 20.0), np.random.default_rng(0)
    heater = np.exp(-0.5 * ((grid.axes_coords[0] - design["positions"][0][0]) / design["widths"][0]) ** 2)
    heating = pde.ScalarField(grid, 0.0)
    equation = pde.PDE({"u": f"9.7e-5 * laplace(u) + ({AIR} - u) / 400"}, bc={"derivative": 0})
    t, power, period = 0.0, 0.0, design["period"]

    print("set point   reached   heater")
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as loop:
        assert loop.stdin and loop.stdout
        for level, seconds in SCHEDULE:
            temperatures = []
            for _ in range(round(seconds / period)):
                temperatures.append(np.interp(design["sensor_positions"][0][0], grid.axes_coords[0], bar.data))
                print(t, level, temperatures[-1] + random.normal(0, 0.1), file=loop.stdin, flush=True)
                command = float(loop.stdout.readline())
                for _ in range(round(period / STEP)):
                    power += STEP / LAG * (command - power)
                    heating.data = GAIN * power * heater
                    bar += STEP * (equation.evolution_rate(bar) + heating)
                t += period
            print(f"{level:6.1f} °C {np.mean(temperatures[-20:]):6.2f} °C {command:5.2f} K/s")


if __name__ == "__main__":
    main(*sys.argv[1:])
