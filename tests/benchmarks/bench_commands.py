"""The time until `qlib` answers, against the first release."""

from tests.benchmarks.checkouts import RELEASE, release_and_present, wall_and_cpu
from tests.benchmarks.measure import Result


def run(repeats=5):
    with release_and_present() as copies:
        for argument in "--help", "list":
            turns = [[wall_and_cpu(copy, argument)[0] for copy in copies] for _ in range(repeats)]
            old, new = map(min, zip(*turns, strict=True))
            yield Result(
                f"`qlib {argument}`",
                f"{new:.2f} s, {new / old:.2f} of the {old:.2f} s at {RELEASE}",
                "at most 0.25",
                new <= old / 4,
            )
