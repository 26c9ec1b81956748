"""One small model for every kind of system, noise, actuator and observation."""

from tests.helpers import PLANE, equation, small

FLUX = equation("Heat", boundary={"left": "neumann", "all": {"robin": {"coefficient": 1.0}}})
RAD = "ReactionAdvectionDiffusion"
WIDE = {"width": 0.2}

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
    "coarse, timed, plain basis": small(policy={"resolution": 6, "sees_time": True, "orthonormal": False}),
    "linear policy": small(policy={"hidden": []}),
    "2d white": small(problem=PLANE, actuators=WIDE),
    "2d correlated boundary": small(
        problem=PLANE | {"equation": FLUX, "correlation_length": 0.2}, actuators=WIDE | {"sides": ["top", "left"]}
    ),
    "2d sparse indicator": small(
        problem=PLANE | {"equation": equation(RAD, diffusivity="1 + x * y", velocity=[1.0, "x"])},
        actuators={"footprint": "indicator", "width": 0.22},
    ),
}
