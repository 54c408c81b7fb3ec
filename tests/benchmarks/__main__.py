"""Run the benchmarks named on the command line, or all, and print a Markdown table of each."""

import importlib
import sys
from pathlib import Path


def main(topics):
    known = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*")
    )
    if unknown := set(topics) - set(known):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(known)}")
    missed = 0
    for topic in topics or known:
        print(f"\n## {topic}\n\n| What | Measured | Target |\n|---|---|---|")
        for result in importlib.import_module(f"tests.benchmarks.bench_{topic}").run():
            failed = result.met is not None and not result.met
            missed += failed
            verdict = " **missed**" if failed else ""
            print(f"| {result.what} | {result.measured} | {result.target}{verdict} |", flush=True)
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
