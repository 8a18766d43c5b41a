"""Run the named benchmarks; by default, every comparison of speed and memory with a peer."""

from __future__ import annotations

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path

# A name is a module, for all its parts, or module.part. A package lists its parts in PARTS.
SPEED = (
    "peers",
    "scale",
    "denoise",
    "paths",
    "groups.speed",
    "scan.speed",
    "scan_counts.speed",
    "parallel",
    "startup",
)


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name[.part]", help=", ".join(names))
    work = {}
    for name in parser.parse_args().names or SPEED:
        module, _, part = name.partition(".")
        if module not in names:
            parser.error(f"no benchmark {module!r}; choose from {', '.join(names)}")
        home = import_module(f"benchmarks.{module}")
        if hasattr(home, "__path__") and part in getattr(home, "PARTS", ()):
            home, part = import_module(f"benchmarks.{name}"), ""
        work[name] = getattr(home, part or "main", None)
        if work[name] is None:
            parser.error(f"the benchmark {module!r} has no part {part!r}")
    for name, run in work.items():
        print(f"\n===== {name} =====", flush=True)
        run()


if __name__ == "__main__":
    main()
