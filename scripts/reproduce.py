"""Makes every table of docs/results.md, and prints it in that page's form.

It can be stopped at any time: finished runs and tables are kept, and an unfinished run resumes. After a change to the
code, delete the folder of the runs or give another.
"""

import argparse
import os
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.fits import Workload, remembered
from results import runs
from results.page import markdown, with_table
from results.tables import TABLES

PAGE = runs.ROOT / "docs" / "results.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The tables are: {', '.join(TABLES)}.")
    parser.add_argument("--smoke", action="store_true", help="the least of each, to check that all of it works")
    parser.add_argument("--only", nargs="+", default=list(TABLES), metavar="NAME", help="these tables or single runs")
    parser.add_argument("--write", nargs="?", type=Path, const=PAGE, metavar="PAGE", help="put the tables in the page")
    parser.add_argument("--out", type=Path, help="the folder of the runs (default: runs/full or runs/smoke)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, on one thread each")
    options = parser.parse_args()
    if unknown := [name for name in options.only if name not in TABLES and name not in runs.RUNS]:
        parser.error(f"'{unknown[0]}' is no table and no run. The tables are: {', '.join(TABLES)}.")
    if options.write and not options.write.is_file():
        parser.error(f"{options.write} does not exist. Give a copy of docs/results.md.")
    if options.write and options.smoke and options.write.samefile(PAGE):
        parser.error("a smoke run's figures mean nothing. Drop --smoke, or give --write a copy of the page.")
    out = options.out or Path("runs", "smoke" if options.smoke else "full")
    work = Workload(out.absolute(), options.jobs, options.smoke)
    if remembered(out / "is_smoke.json", lambda: options.smoke) != options.smoke:
        parser.error(f"{out} holds runs of the other size. Give smoke runs and full ones their own --out.")
    sys.path.append(str(runs.ROOT))  # for the classes in examples/

    if single := [name for name in options.only if name not in TABLES]:
        print(markdown(runs.rows(single, work), TABLES["shipped"].columns))
    for name in filter(TABLES.__contains__, options.only):
        start = time.perf_counter()
        rows = remembered(out / "tables" / f"{name}.json", partial(TABLES[name].rows, work))
        table = markdown(rows, TABLES[name].columns)
        print(f"<!-- {name} -->\n{table}", flush=True)
        print(f"the table {name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if options.write:
            options.write.write_text(with_table(options.write.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
