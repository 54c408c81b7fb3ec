"""A cold build of the book against that of the first release, and two rebuilds."""

from tests.benchmarks.checkouts import RELEASE, release_and_present, wall_and_cpu
from tests.benchmarks.measure import Result


def run():
    with release_and_present() as (release, present):
        before, after = wall_and_cpu(release, "build"), wall_and_cpu(present, "build")
        for kind, old, new in zip(("wall", "CPU"), before, after, strict=True):
            yield Result(
                f"Cold build, {kind} time",
                f"{new:.0f} s, {new / old:.2f} of the {old:.0f} s at {RELEASE}",
                "at most 1",
                new <= old,
            )
        yield Result("Rebuild with no change", f"{wall_and_cpu(present, 'build')[0]:.0f} s")
        with (present / "qlib/gated/__init__.py").open("a") as module:
            module.write("# An edit.\n")
        wall, _ = wall_and_cpu(present, "build")
        yield Result("Rebuild after an edit in qlib/gated", f"{wall:.0f} s")
