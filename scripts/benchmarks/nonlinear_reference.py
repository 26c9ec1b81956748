"""A plain co-design method in JAX, which sets the bar on nonlinear problems. It shares no code with the package.

It backpropagates the log of the objective through its own solver of the discrete problem in docs/method.md, and
trains a small network and the positions with Adam (Kingma and Ba, 2015). Its result is no optimum.

It reads only what `nonlinear_problems` writes. In particular, the fields are of order one, all sides have the same
kind of boundary, one field is driven, sensors read that field, and Burgers' equation needs no upwinding.
"""

import ast
import itertools
import operator
import time
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from benchmarks.precision import FEWEST_ROLLOUTS, rollouts_needed

Model = dict[str, Any]
Design = dict[str, Array]
"""The policy's weights, and under "positions" the actuators and then the sensors, as shares of the length."""

STARTS, START_UPDATES, FURTHER_UPDATES, ROUNDED_UPDATES = 6, 350, 700, 1200
ROLLOUTS, TEST_BATCH = 64, 1000
HIDDEN, MEMORY = 48, 24
POLICY_RATE, POSITION_RATE, WARM_UP = 1e-2, 5e-3, 20
STATE_BOUND = 6.0
"""In training, states are clipped to this size, so that a rollout that runs away still gives a gradient."""
BLOWN_UP = 1e4
"""A rollout that costs so many times the median has blown up, even if it has not yet overflowed."""

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
NAMES = {"pi": np.pi, "sin": jnp.sin, "cos": jnp.cos, "exp": jnp.exp, "max": jnp.maximum}


def evaluate(expression: str | float, names: dict[str, Any]) -> Any:
    """Compute a config's expression by walking its syntax tree."""

    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return (NAMES | names)[name]
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](walk(operand))
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](walk(left), walk(right))
            case ast.Call(function, arguments):
                return walk(function)(*map(walk, arguments))
        raise ValueError(f"The reference cannot compute {ast.unparse(node)}.")

    return walk(ast.parse(str(expression).replace("^", "**"), mode="eval").body)


class System:
    """The discrete problem on a line, a ring or a square. States are (rollouts, fields * nodes)."""

    def __init__(self, model: Model) -> None:
        problem, self.actuators, self.sensors = model["problem"], model["actuators"], model.get("sensors")
        self.name, arguments = problem["equation"]["class_path"], problem["equation"]["init_args"]
        self.fields: dict[str, Model] = arguments.get("fields", {"u": arguments})
        self.driven = list(self.fields).index(self.actuators.get("field", "u"))
        self.dt, self.steps = problem["dt"], round(problem["horizon"] / problem["dt"])
        self.is_ring = self.name == "KuramotoSivashinsky"
        boundary = arguments.get("boundary", "neumann")
        self.held_value = boundary["dirichlet"] if isinstance(boundary, dict) else 0.0

        lengths, counts = (np.atleast_1d(problem["grid"][key]) for key in ("length", "points"))
        self.length, count, dims = float(lengths[0]), int(counts[0]), len(counts)
        self.dx = self.length / (count if self.is_ring else count - 1)
        self.nodes = self.dx * np.array(list(itertools.product(range(count), repeat=dims)))
        weights, stiffness = self._axis(count, is_held=boundary != "neumann")
        self.is_free = reduce(np.kron, [weights] * dims) > 0

        second = -stiffness * np.divide(1, weights, where=weights > 0, out=np.zeros(count))[:, None]
        self.from_state, self.from_drift = self._step_matrices(reduce(_kronecker_sum, [second] * dims))

        # The noise's precision w Q⁻¹ also prices the control field.
        precision = np.diag(weights) + problem.get("correlation_length", 0) ** 2 * stiffness
        self.precision = reduce(np.kron, [precision] * dims) * np.outer(self.is_free, self.is_free)
        root = np.linalg.inv(np.linalg.cholesky(self.precision + np.diag(~self.is_free)))
        self.noise_root = root * self.is_free / np.sqrt(self.dt * problem["rho"])
        self.cost_weights, self.goal = self._targets(problem["cost"])

    def _axis(self, count: int, is_held: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return one axis's quadrature weights w, and its stiffness matrix -w ∂²."""
        weights = np.full(count, self.dx)
        differences = np.roll(np.eye(count), 1, axis=1) - np.eye(count)
        if not self.is_ring:
            differences = differences[:-1]
            weights[[0, -1]] = 0 if is_held else self.dx / 2
        return weights, differences.T @ differences / self.dx

    def _step_matrices(self, laplacian: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return P and Q of  z' = z P + drift Q.  Q is None for the semi-implicit step, where it is dt P."""
        if self.is_ring:
            size = len(laplacian)
            generator = np.block([[-laplacian - laplacian @ laplacian, np.eye(size)], [np.zeros((size, 2 * size))]])
            from_state, from_drift = np.hsplit(linalg.expm(self.dt * generator)[:size], 2)
            return _without_tails(from_state.T), _without_tails(from_drift.T)
        diffusivities = [field.get("diffusivity", field.get("viscosity", 0)) for field in self.fields.values()]
        rates = np.kron(np.diag(np.array(diffusivities)), laplacian)
        return _without_tails(np.linalg.inv(np.eye(len(rates)) - self.dt * rates).T), None

    def _targets(self, cost: Model) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight and the wanted value of each unknown. Targets must not overlap."""
        weights, goal = np.zeros((2, len(self.fields), len(self.nodes)))
        for target in cost["targets"]:
            low, high = target.get("region", (0, self.length))
            is_inside = abs(self.nodes[:, 0] - (low + high) / 2) <= (high - low) / 2 + 1e-9 * self.dx
            field = list(self.fields).index(target.get("field", "u"))
            weights[field, is_inside], goal[field, is_inside] = cost["kappa"], target["value"]
        return weights.ravel(), goal.ravel()

    def split(self, state: Array) -> list[Array]:
        return jnp.split(state, len(self.fields), axis=1)

    def start(self, key: Array, count: int) -> Array:
        numbers = itertools.count()

        def normal(mean: float, deviation: float) -> Array:
            return mean + deviation * jax.random.normal(jax.random.fold_in(key, next(numbers)), (count, 1))

        names = dict(zip("xy", self.nodes.T, strict=False), normal=normal)
        zeros = jnp.zeros((count, len(self.nodes)))
        fields = [zeros + evaluate(field.get("initial", 0), names) for field in self.fields.values()]
        return jnp.hstack([jnp.where(self.is_free, field, self.held_value) for field in fields])

    def step(self, state: Array, forcing: Array) -> Array:
        values = dict(zip(self.fields, self.split(state), strict=True))
        drifts = [evaluate(field.get("reaction", 0), values) for field in self.fields.values()]
        drifts[self.driven] += evaluate(list(self.fields.values())[self.driven].get("gain", 1), values) * forcing
        if self.name in ("Burgers", "KuramotoSivashinsky"):
            drifts[0] += (jnp.roll(state**2, 1, axis=1) - jnp.roll(state**2, -1, axis=1)) / (4 * self.dx)
        drift = jnp.hstack([self.is_free * each for each in drifts])
        if self.from_drift is None:
            return (state + self.dt * drift) @ self.from_state
        return state @ self.from_state + drift @ self.from_drift

    def offsets(self, points: Any, others: Any) -> Any:
        """Return the (points, others, dims) differences, which on a ring go the short way round."""
        offsets = points[:, None] - others
        return (offsets + self.length / 2) % self.length - self.length / 2 if self.is_ring else offsets

    def hardware(self, fractions: Array) -> tuple[Array, Array]:
        """Return the actuators' Gaussian footprints and the sensors' interpolation weights, a row for each."""
        actuators, sensors = jnp.split(self.offsets(fractions * self.length, self.nodes), [self.actuators["count"]])
        footprints = jnp.exp(-0.5 * (actuators**2).sum(-1) / self.actuators["width"] ** 2)
        footprints = jnp.where(self.is_free & (footprints > 1e-12), footprints, 0)
        return footprints, jnp.maximum(1 - abs(sensors) / self.dx, 0).prod(-1)


def _kronecker_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)


def _without_tails(matrix: np.ndarray) -> np.ndarray:
    """Drop the entries that change nothing in float32, since their subnormal products are slow."""
    return matrix * (abs(matrix) > 1e-12)


def first_design(system: System, random: np.random.Generator, is_even: bool) -> Design:
    """Draw a policy that commands nothing yet, with its hardware evenly spread or at random."""
    count, dims = system.actuators["count"], system.nodes.shape[1]

    def places(number: int) -> np.ndarray:
        if not is_even:
            return random.uniform(0.05, 0.95, (number, dims))
        spread = (np.arange(number) + 0.5) / number
        return np.stack([spread, random.permutation(spread)][:dims], axis=1) + random.normal(0, 0.02, (number, dims))

    def layer(inputs: int, outputs: int) -> np.ndarray:
        return random.normal(0, inputs**-0.5, (inputs, outputs))

    sensors = system.sensors["count"] if system.sensors else 0
    seen = (sensors + MEMORY if sensors else len(system.goal)) + 2 * count * ("lag" in system.actuators)
    design = {
        "positions": np.vstack([places(count), places(sensors)]),
        "linear": np.zeros((seen, count)),
        "first": layer(seen, HIDDEN),
        "first_bias": np.zeros(HIDDEN),
        "time": random.normal(0, 0.5, HIDDEN),
        "second": layer(HIDDEN, HIDDEN),
        "second_bias": np.zeros(HIDDEN),
        "last": np.zeros((HIDDEN, count)),
        "free": np.zeros((system.steps, count)),
    }
    if sensors:
        from_readings, from_rest = layer(sensors, 2 * MEMORY), 0.5 * layer(MEMORY + count, 2 * MEMORY)
        design |= {"memory": np.vstack([from_readings, from_rest]), "memory_bias": np.zeros(2 * MEMORY)}
    return {name: jnp.asarray(values, jnp.float32) for name, values in design.items()}


def policy(system: System, design: Design, seen: Array, t: Array, free: Array) -> Array:
    """Add a linear term, a network and this step's free command, and keep the sum within the limits."""
    hidden = jax.nn.silu(seen @ design["first"] + design["first_bias"] + t * design["time"])
    hidden = jax.nn.silu(hidden @ design["second"] + design["second_bias"])
    commands = seen @ design["linear"] + hidden @ design["last"] + free
    if "command_limits" not in system.actuators:
        return commands
    low, high = system.actuators["command_limits"]
    return (low + high) / 2 + (high - low) / 2 * jnp.tanh(commands)


def actuate(system: System, wished: Array, last: Array, acting: Array) -> tuple[Array, Array]:
    """Return the commands within the rate limit, and what acts after the lag. Problems have both or neither."""
    if "lag" not in system.actuators:
        return wished, wished
    most = system.actuators["rate_limit"] * system.dt
    commands = last + most * jnp.tanh((wished - last) / most)
    return commands, acting - np.expm1(-system.dt / system.actuators["lag"]) * (commands - acting)


def remember(design: Design, memory: Array, readings: Array, last_commands: Array) -> Array:
    """Update a gated recurrent memory: a GRU (Cho et al., 2014) without its reset gate."""
    inputs = jnp.hstack([readings, memory, last_commands])
    gate, candidate = jnp.split(inputs @ design["memory"] + design["memory_bias"], 2, axis=1)
    return memory + jax.nn.sigmoid(gate) * (jnp.tanh(candidate) - memory)


def objectives(system: System, design: Design, key: Array, count: int, is_training: bool) -> Array:
    """Return J + P/2 of each rollout. Training uses antithetic pairs and clips the states."""
    start_key, noise_key, error_key = jax.random.split(key, 3)
    footprints, probes = system.hardware(design["positions"])
    gram = footprints @ system.precision @ footprints.T
    drawn = count // 2 if is_training else count
    noise = jax.random.normal(noise_key, (system.steps, drawn, len(system.nodes))) @ system.noise_root
    noise = jnp.concatenate([noise, -noise], axis=1) if is_training else noise
    errors = jax.random.normal(error_key, (system.steps, count, len(probes)))
    level = np.average(system.goal, weights=system.cost_weights)

    def advance(carried: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        (state, memory, commands, acting), (t, free, push, error) = carried, given
        seen = state - level
        if system.sensors:
            readings = 3 * (system.split(seen)[system.driven] @ probes.T + system.sensors["noise"] * error)
            memory = remember(design, memory, readings, commands)
            seen = jnp.hstack([readings, memory])
        seen = jnp.hstack([seen, commands, acting]) if "lag" in system.actuators else seen
        commands, acting = actuate(system, policy(system, design, seen, t, free), commands, acting)
        state = system.step(state, acting @ footprints + push)
        state = jnp.clip(state, -STATE_BOUND, STATE_BOUND) if is_training else state
        return (state, memory, commands, acting), (state, acting)

    memory, commands = jnp.zeros((count, MEMORY)), jnp.zeros((count, len(footprints)))
    first: tuple[Array, ...] = (system.start(start_key, count), memory, commands, commands)
    schedule = (jnp.linspace(-1, 1, system.steps), design["free"], noise, errors)
    states, acting = jax.lax.scan(advance, first, schedule)[1]
    state_costs = (states - system.goal) ** 2 @ system.cost_weights
    return (state_costs + system.dt / 2 * (acting @ gram * acting).sum(-1)).sum(0)


def loss(system: System, design: Design, key: Array) -> Array:
    """Return the log of the mean objective, with a penalty on actuators that stand too close."""
    actuators = design["positions"][: system.actuators["count"]] * system.length
    distances = jnp.sqrt((system.offsets(actuators, actuators) ** 2).sum(-1) + 1e-12)
    crowding = jnp.triu(jax.nn.relu(1 - distances / system.actuators["min_spacing"]), 1)
    return jnp.log(objectives(system, design, key, ROLLOUTS, is_training=True).mean()) + (crowding**2).sum()


def train(
    system: System, design: Design, key: Array, updates: int, policy_rate: float, position_rate: float
) -> tuple[Design, Array]:
    """Run Adam with clipped gradients and a cosine decay. Also return a running mean of the last losses."""
    allowed = system.nodes[system.is_free] / system.length

    def update(number: Array, carried: tuple[Design, Design, Design, Array]) -> tuple[Design, Design, Design, Array]:
        design, means, squares, recent = carried
        value, gradients = jax.value_and_grad(partial(loss, system))(design, jax.random.fold_in(key, number))
        norm = jnp.sqrt(sum((gradient**2).sum() for gradient in gradients.values()))
        decay = jnp.minimum((number + 1) / WARM_UP, 1) * (1 + jnp.cos(jnp.pi * number / updates)) / 2
        debias = jnp.sqrt(1 - 0.99 ** (number + 1)) / (1 - 0.9 ** (number + 1))
        for name, gradient in gradients.items():
            clipped = jnp.where(jnp.isfinite(norm), gradient / jnp.maximum(norm, 1), 0)
            means[name] = 0.9 * means[name] + 0.1 * clipped
            squares[name] = 0.99 * squares[name] + 0.01 * clipped**2
            rate = position_rate if name == "positions" else policy_rate
            design[name] -= rate * decay * debias * means[name] / (jnp.sqrt(squares[name]) + 1e-8)
        moved = design["positions"]
        design["positions"] = moved % 1 if system.is_ring else jnp.clip(moved, allowed.min(), allowed.max())
        return design, means, squares, 0.97 * recent + 0.03 * value

    zeros = jax.tree.map(jnp.zeros_like, design)
    design, _, _, recent = jax.lax.fori_loop(0, updates, update, (design, zeros, zeros, jnp.zeros(())))
    return design, recent


def nearest_nodes(system: System, wished: np.ndarray, spacing: float) -> np.ndarray:
    """Find the allowed nodes nearest to the wished points that are distinct and `spacing` apart."""
    nodes = system.nodes[system.is_free]
    misses = (system.offsets(wished, nodes) ** 2).sum(-1)
    are_apart = np.linalg.norm(system.offsets(nodes, nodes), axis=-1) >= max(spacing, system.dx / 2) * (1 - 1e-12)
    layouts = itertools.product(*misses.argsort(axis=1)[:, :12])
    spaced = [layout for layout in layouts if all(are_apart[pair] for pair in itertools.combinations(layout, 2))]
    return nodes[list(min(spaced, key=lambda layout: sum(misses[piece] for piece in enumerate(layout))))]


def measure(system: System, design: Design, key: Array) -> dict[str, Any]:
    """Score a design on fresh rollouts without clipping. Those that blow up are counted, and left out of the mean."""
    run = jax.jit(partial(objectives, system, count=TEST_BATCH, is_training=False))

    def sample(count: int) -> np.ndarray:
        return np.concatenate([run(design, own) for own in jax.random.split(key, count // TEST_BATCH)], dtype=float)

    def sound(values: np.ndarray) -> np.ndarray:
        return values[values <= BLOWN_UP * np.nanmedian(values)]

    values = sample(FEWEST_ROLLOUTS)
    finite = sound(values)
    if (count := rollouts_needed(finite.std() / finite.mean())) > FEWEST_ROLLOUTS:
        values = sample(count)
    finite = sound(values)
    return {
        "objective": float(finite.mean()),
        "stderr": float(finite.std() / np.sqrt(len(finite))),
        "blown_up": len(values) - len(finite),
    }


def solve(model: Model, seed: int = 0, share: float = 1.0) -> dict[str, Any]:
    """Design the hardware and the policy for a config's `model` section, and score them.

    The times include compilation, and leave out the final scoring. Positions are (count, dims) lists.
    `share` is the share of the usual updates to make.
    """
    wall, cpu = time.perf_counter(), time.process_time()
    system, random = System(model), np.random.default_rng(seed)
    start_key, further_key, rounded_key, test_key = jax.random.split(jax.random.key(seed), 4)
    run = jax.jit(partial(train, system))
    first, further, rounded = (round(share * count) for count in (START_UPDATES, FURTHER_UPDATES, ROUNDED_UPDATES))

    # All starts meet the same noise, so that their losses can be compared.
    starts = [first_design(system, random, is_even=number % 2 == 0) for number in range(STARTS)]
    trials = [run(start, start_key, first, POLICY_RATE, POSITION_RATE) for start in starts]
    design, _ = trials[np.nanargmin([recent for _, recent in trials])]
    design, _ = run(design, further_key, further, POLICY_RATE / 2, POSITION_RATE / 2)

    wished = np.split(np.asarray(design["positions"], float) * system.length, [system.actuators["count"]])
    actuators = nearest_nodes(system, wished[0], system.actuators["min_spacing"])
    sensors = nearest_nodes(system, wished[1], 0.0)
    design["positions"] = jnp.asarray(np.vstack([actuators, sensors]) / system.length, jnp.float32)
    design, _ = jax.block_until_ready(run(design, rounded_key, rounded, POLICY_RATE / 2, 0.0))

    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    layout = {"positions": actuators.tolist(), "sensor_positions": sensors.tolist()}
    return measure(system, design, test_key) | layout | times
