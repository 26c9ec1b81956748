"""Prints the tables of docs/performance.md. Needs the benchmark and gym extras, and an idle machine."""

import argparse

from benchmarks.pathwise import comparison

PARTS = ("pathwise", "score-function", "scaling", "stages", "sharing", "design", "ppo")
NEEDS = {"pathwise": "jax", "score-function": "jax", "ppo": "stable_baselines3"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved rounds per median")
    parser.add_argument("--tasks", nargs="+", help="of the first two parts (default: all)")
    parser.add_argument("--backend", choices=("eager", "native", "compiled"), help="ours in the pathwise part")
    parser.add_argument("--without-jax", action="store_true", help="time only ours in the pathwise part")
    options = parser.parse_args()

    from benchmarks import iteration, time_to_design, whole_fits
    from benchmarks.tasks import TASKS

    from codesign.errors import InputError, import_extra

    try:
        for part in set(options.only) & set(NEEDS) - ({"pathwise"} if options.without_jax else set()):
            import_extra(NEEDS[part], "benchmark")
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    known = list(dict.fromkeys([*comparison.TASKS, *TASKS]))
    if not set(names := options.tasks or known) <= set(known):
        parser.error(f"the tasks are: {', '.join(known)}")
    if "pathwise" in options.only:
        time_updates = comparison.alone if options.without_jax else comparison.beside_jax
        flags = ["--backend", options.backend] if options.backend else []
        time_updates(options.rounds, [name for name in comparison.TASKS if name in names], flags)
    jax_seconds = {}
    if "score-function" in options.only:
        jax_seconds = iteration.compare(options.rounds, [name for name in TASKS if name in names])
    if "scaling" in options.only:
        iteration.scaling(options.rounds)
    if "stages" in options.only:
        whole_fits.stages()
    if "sharing" in options.only:
        whole_fits.side_by_side()
    if {"design", "ppo"} & set(options.only):
        seconds = time_to_design.ours(range(5), jax_seconds.get("heat"))
        if "ppo" in options.only:
            time_to_design.ppo(seconds)


if __name__ == "__main__":
    main()
