"""Check the decibels of a `shaken_beam` run against a finite-element beam that the exported C drives in time."""

import argparse
import json
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from benchmarks.engineers.conditions import drawn
from benchmarks.engineers.description import Beam, Goal, Hardware, Layout, Load, Problem
from benchmarks.engineers.rig import SUBSTEPS, Rig
from results.page import Row, markdown

import codesign
from codesign.config.files import Config, read_config
from codesign.exports.c_check import CompiledController

RUNS, TONE_SECONDS, TONE = 200, 12.0, 0.05
"""The runs of the shake; and for how long a tone is held, and its size, at which no patch saturates."""
LATE = 0.25
"""The last share of a tone's time, by which the beam has settled also without control."""


class InC:
    def __init__(self, folder: Path, is_on: bool = True) -> None:
        design = json.loads((folder / "design.json").read_text())
        self.compiled, self.is_on = CompiledController(folder, len(design["positions"])), is_on
        self.layout, self.memory_size = Layout(design["positions"], design["sensor_positions"]), design["memory_size"]

    def step(
        self, readings: np.ndarray, t: float, memory: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_on:
            return np.zeros((len(readings), len(self.layout.actuators))), memory
        commands, following = self.compiled.step(
            torch.tensor(readings), t, torch.tensor(memory), torch.empty(len(memory), 0)
        )
        return commands.double().numpy(), following.double().numpy()


def described(model: Config) -> Problem:
    """Restate the config in the terms of the independent simulator."""
    problem, actuators, sensors = model["problem"], model["actuators"], model["sensors"]
    beam, shake, length = problem["equation"]["init_args"], problem["signals"]["shake"], problem["grid"]["length"]
    hardware = Hardware(
        actuators=actuators["count"],
        half_width=actuators["width"],
        gain=actuators["gain"],
        limits=tuple(actuators["command_limits"]),
        lag=actuators.get("lag", 0.0),
        sensors=sensors["count"],
        sensor_noise=sensors["noise"],
        delay_steps=sensors.get("delay", 0),
        period_steps=1,
        has_memory=True,
    )
    body = Beam(length, ("clamped", "free"), *(beam[key] for key in ("stiffness", "mass", "kelvin_voigt", "viscous")))
    load, goal = Load("band", "base", shake["noise"], frequencies=tuple(shake["band"])), Goal(((0, length),), (0, 0), 1)
    steps = round(problem["horizon"] / problem["dt"])
    return Problem("beam", "base", body, hardware, goal, load, 0.0, (problem["grid"]["points"],), problem["dt"], steps)


def deflections(problem: Problem, controller: InC, runs: int) -> np.ndarray:
    """Return (steps, runs, points) deflections, whose squares sum over the points to the mean square."""
    rig = Rig(problem, controller.layout)
    samples = rig.horizon(controller, drawn(problem, runs, SUBSTEPS, np.random.default_rng(0)))
    return np.concatenate([sample.errors for sample in samples]) * np.sqrt(rig.plant.shares)


def band_power(values: np.ndarray, dt: float, band: list[float]) -> float:
    spectra = np.fft.rfft(values * np.hanning(len(values))[:, None, None], 8 * len(values), axis=0)
    frequencies = np.fft.rfftfreq(8 * len(values), dt)
    return float((abs(spectra[(frequencies >= band[0]) & (frequencies <= band[1])]) ** 2).sum())


def tone_gain(problem: Problem, controller: InC, frequency: float) -> float:
    """Return the settled RMS deflection per unit of a tone's RMS, in decibels."""
    tone, quiet = (
        Load("tone", "base", TONE, frequencies=(frequency, frequency)),
        replace(problem.hardware, sensor_noise=0),
    )
    values = deflections(
        replace(problem, load=tone, hardware=quiet, steps=round(TONE_SECONDS / problem.dt)), controller, 1
    )
    late = values[-round(LATE * len(values)) :]
    return 10 * math.log10(2 * late.var(0).sum() / TONE**2)


def rows(run: Path, export: Path) -> list[Row]:
    model, ours = read_config("shaken_beam")["model"], codesign.evaluate(run, rival=False)
    problem, on, off = described(model), InC(export), InC(export, is_on=False)
    free, controlled = (deflections(problem, each, RUNS) for each in (off, on))
    found = []
    for name, spec in model["specs"].items():
        if band := spec.get("band"):
            theirs = 10 * math.log10(band_power(free, problem.dt, band) / band_power(controlled, problem.dt, band))
            found.append((f"spec {name}, {band[0]} to {band[1]} Hz", ours["specs"][name]["achieved"], theirs))
    frequencies, (path,) = ours["frequency_responses"]["frequencies"], ours["frequency_responses"]["paths"]
    poles = np.linalg.eigvals(Rig(problem, on.layout).plant.a)
    peaks = np.sort(poles.imag[poles.imag > 0]) / (2 * math.pi)
    for mode, peak in zip(path["modes"][:2], peaks, strict=False):  # each beam is shaken at its own resonance
        at = frequencies.index(mode["frequency"])
        theirs = tone_gain(problem, off, peak) - tone_gain(problem, on, peak)
        found.append((f"a tone at {peak:.1f} Hz", 20 * math.log10(path["open"][at] / path["closed"][at]), theirs))
    return [
        {"attenuation": what, "evaluate, dB": f"{own:.2f}", "finite elements and C, dB": f"{other:.2f}"}
        for what, own, other in found
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a run folder of `fit --config shaken_beam`")
    run = parser.parse_args().run
    with tempfile.TemporaryDirectory() as folder:
        codesign.export(run, folder)
        print(markdown(rows(run, Path(folder))))


if __name__ == "__main__":
    main()
