"""Prints the tables of docs/performance.md. Needs the benchmark and gym extras, and an idle machine."""

import argparse

PARTS = ("iteration", "scaling", "stages", "sharing", "design", "ppo")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved rounds per median")
    parser.add_argument("--tasks", nargs="+", help="of the iteration part (default: all)")
    options = parser.parse_args()

    from benchmarks import iteration, time_to_design, whole_fits
    from benchmarks.tasks import TASKS

    from codesign.errors import InputError, import_extra

    try:
        for part, module, extra in (("iteration", "jax", "benchmark"), ("ppo", "stable_baselines3", "benchmark")):
            if part in options.only:
                import_extra(module, extra)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    names = options.tasks or list(TASKS)
    if not set(names) <= set(TASKS):
        parser.error(f"the tasks are: {', '.join(TASKS)}")
    jax_seconds = iteration.compare(options.rounds, names) if "iteration" in options.only else {}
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
