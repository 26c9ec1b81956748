"""One small model for every kind of system, noise, actuator and observation."""

from tests import meshes, structures
from tests.helpers import PLANE, equation, small

FLUX = equation("Heat", boundary={"left": "neumann", "all": {"robin": {"coefficient": 1.0}}})
RAD = "ReactionAdvectionDiffusion"
WIDE = {"width": 0.2}
PAIR = equation(
    "CoupledFields",
    fields={
        "a": {"diffusivity": 0.5, "reaction": "-b", "boundary": "dirichlet"},
        "b": {"diffusivity": 0.2, "reaction": "a", "boundary": "neumann"},
    },
)
RADIATING = {"right": {"neumann": "-2 * (u^4 - 0.5)"}}
CANTILEVER = {"left": "clamped", "right": "free"}
WARM = [{"region": [0.15, 0.3], "value": 294.0}, {"region": [0.7, 0.85], "value": 292.5, "weight": 2.0}]
ON_MESH = {"mesh": meshes.uneven(7, groups={"hot": "x > 0.6"}), "cost": {"targets": [{"region": "hot", "value": 1.0}]}}
STEERED = {
    "set_points": {"left": "uniform(0.5, 1.5)", "right": "normal(-0.5, 0.2)"},
    "cost": {"targets": [{"region": [0.15, 0.3], "value": "left"}, {"region": [0.7, 0.85], "value": "2 * x * right"}]},
}
PATCHES = {"kind": "moment", "footprint": "indicator"}
SLUGGISH = {"lag": [0.05, 0.0], "rate_limit": [None, 300.0]}

CASES = {
    "heat": small(),
    "burgers": small(problem={"equation": equation("Burgers")}),
    "beam": small(problem={"equation": equation("Beam", initial="0.01 * sin(pi * x)")}),
    "periodic, random start": small(
        problem={"equation": equation("Heat", boundary="periodic", initial="normal(0, 0.2)")}
    ),
    "state-dependent gain": small(problem={"equation": equation(RAD, gain="1 + 0.5 * sin(u + t)", reaction="-u^3")}),
    "correlated": small(problem={"correlation_length": 0.15}),
    "indicator": small(actuators={"footprint": "indicator", "width": 0.11}),
    "boundary": small(problem={"equation": FLUX}, actuators={"sides": ["left", None]}),
    "learned widths": small(actuators={"width_bounds": [0.05, 0.3]}),
    "limits": small(actuators={"command_limits": [-1.0, 3.0]}),
    "sensors": small(sensors={"positions": [0.21, 0.5, 0.8], "noise": 0.1}),
    "learned sensors": small(sensors={"count": 3, "noise": 0.1, "width": [0.0, 0.08, 0.0]}),
    "memory": small(policy={"memory": 5}),
    "memory, delayed sensors": small(sensors={"count": 2, "noise": 0.1, "delay": 2}, policy={"memory": 12}),
    "memory, riding sensors, limits": small(
        problem={"equation": equation("Beam", initial="0.01 * sin(pi * x)")},
        actuators={"command_limits": [-1.0, 3.0]},
        sensors={"on_actuators": True, "fields": ["velocity"], "noise": {"velocity": 0.01}},
        policy={"memory": 6},
    ),
    "rig": small(
        problem=STEERED,
        actuators=SLUGGISH | {"command_limits": [[0, None], [-20, 30]], "gain": "uniform(0.7, 1.3)"},
        policy={"period": 0.06},
    ),
    "signals": small(
        problem={
            "equation": equation(
                RAD, reaction="-4 * part * u", boundary={"left": {"neumann": "inlet"}, "all": "neumann"}
            ),
            "signals": {
                "part": {"value": "t > uniform(0, 0.2)"},
                "inlet": {"noise": 1.0, "band": [2, 9], "measured": True},
            },
        }
    ),
    "rig, sensors, memory": small(
        problem=STEERED,
        actuators=SLUGGISH,
        sensors={"count": 2, "noise": 0.1, "delay": 1},
        policy={"period": 0.04, "memory": 12},
    ),
    "memory, sensors on a slope": small(
        problem={
            "equation": equation(RAD, reaction="293 + x - u", initial="293 + x", boundary="neumann"),
            "cost": {"weight": 5e4, "targets": WARM},
        },
        sensors={"count": 2, "noise": 0.1},
        policy={"memory": 12},
    ),
    "2d sensors": small(problem=PLANE, actuators=WIDE, sensors={"count": 2, "width": 0.2}),
    "coarse, timed, plain basis": small(policy={"resolution": 6, "sees_time": True, "orthonormal": False}),
    "linear policy": small(policy={"hidden": []}),
    "offset, weighted": small(
        problem={
            "equation": equation(RAD, reaction="293 - u", initial=293, boundary="neumann"),
            "cost": {"weight": 5e4, "targets": WARM},
        }
    ),
    "first of two fields": small(problem={"equation": PAIR}, actuators={"field": "a"}),
    "two noisy fields": small(
        problem={"equation": PAIR, "noise": {"a": 1.0, "b": 0.5}, "correlation_length": 0.1},
        actuators={"field": ["b", "a"]},
    ),
    "complex": small(problem={"equation": equation(RAD, diffusivity="0.5 - 0.5j", reaction="-abs(u)^2 * u")}),
    "fourth order, moved": small(problem={"equation": FLUX, "grid": {"order": 4, "origin": -0.1}}),
    "cantilever": small(problem={"equation": equation("Beam", boundary=CANTILEVER, mass="2 - x", initial="0.1 * x^2")}),
    "varying diffusivity": small(problem={"equation": equation(RAD, diffusivity="0.3 + 0.2 * tanh(u) + t")}),
    "stiff": small(problem={"equation": equation(RAD, reaction="-60 * u")}),
    "uncertain": small(problem={"uncertain": {"diffusivity": "uniform(0.3, 0.8)"}}),
    "2d waves": small(problem=PLANE | {"equation": equation("Wave")}, actuators=WIDE),
    "2d sparse waves": small(problem=PLANE | {"equation": equation("Wave", speed="1 + x * y")}, actuators=WIDE),
    "2d white": small(problem=PLANE, actuators=WIDE),
    "2d correlated boundary": small(
        problem=PLANE | {"equation": FLUX, "correlation_length": 0.2}, actuators=WIDE | {"sides": ["top", "left"]}
    ),
    "mesh": small(
        problem=ON_MESH | {"equation": FLUX, "correlation_length": 0.3},
        actuators=WIDE | {"sides": ["top", None]},
        sensors={"count": 2, "noise": 0.1, "width": 0.2},
    ),
    "mesh, white, varying diffusivity": small(
        problem=ON_MESH | {"equation": equation(RAD, diffusivity="0.3 + hot + 0.2 * tanh(u)", velocity=[1.0, "x"])},
        actuators=WIDE,
        policy={"resolution": 3},
    ),
    "mesh, 3d": small(
        problem=ON_MESH | {"mesh": meshes.even(4, dims=3, groups={"hot": "x > 0.6"}), "correlation_length": 0.3},
        actuators={"width": 0.3},
    ),
    "2d sparse indicator": small(
        problem=PLANE | {"equation": equation(RAD, diffusivity="1 + x * y", velocity=[1.0, "x"])},
        actuators={"footprint": "indicator", "width": 0.22},
    ),
}

ENGINEERING = {
    "pellet, radiating, no noise": small(
        problem={
            "equation": equation(
                RAD, capacity="1 + x", velocity="u", reaction="integral(u_x)", boundary=RADIATING, initial=1
            ),
            "grid": {"symmetry": "spherical"},
            "noise": 0,
            "cost": {
                "running": "max(u - 0.9, 0)^2",
                "targets": [{"weight": "x * t"}, {"value": 1.0, "terminal": True}],
            },
        },
        actuators={"footprint": "max(1 - r^2, 0)^2", "width": 0.17},
    ),
    "patches and gauges": small(
        problem={"equation": equation("Beam", boundary=CANTILEVER, mass="2 - x", initial="0.1 * x^2")},
        actuators=PATCHES | {"kind": ["moment", "force"], "width": 0.11},
        sensors={"kind": "strain", "count": 2, "noise": 0.1, "width": 0.1},
    ),
    "matrices": small(
        problem=structures.clamped_bar(modes=6) | {"horizon": 0.2, "dt": 0.02},
        actuators={"kind": "moment", "width": 0.15},
        sensors={"kind": "strain", "count": 2, "noise": 0.01, "width": 0.1},
    ),
    "mesh, round, on its sides": small(
        problem={
            "equation": equation(RAD, velocity=[0, "u"], reaction="u_x", boundary=RADIATING | {"all": "dirichlet"}),
            "mesh": meshes.uneven(6, symmetry="cylindrical"),
            "cost": {"targets": [{"value": 1.0}]},
        },
        actuators=WIDE | {"sides": ["top", "right"], "kind": ["force", "flux"]},
        sensors={"count": 2, "noise": 0.1, "width": 0.2},
    ),
}
"""Models in which noise does not set the price of control, so that Girsanov's formula says nothing of them."""
ALL_CASES = CASES | ENGINEERING
