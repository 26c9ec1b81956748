"""How many rollouts a benchmark scores a design on. Where a few lost rollouts make the cost, it takes very many."""

FEWEST_ROLLOUTS, MOST_ROLLOUTS = 20_000, 400_000
RELATIVE_ERROR = 0.003


def rollouts_needed(relative_deviation: float) -> int:
    """Return the count, a multiple of 1000, that brings the standard error of a mean to RELATIVE_ERROR of it."""
    count = (relative_deviation / RELATIVE_ERROR) ** 2
    return int(round(min(max(count, FEWEST_ROLLOUTS), MOST_ROLLOUTS), -3))
