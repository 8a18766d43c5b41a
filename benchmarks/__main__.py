"""Run the named benchmarks, or all of them."""

from __future__ import annotations

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(names))
    chosen = parser.parse_args().names or names
    if unknown := [name for name in chosen if name not in names]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {', '.join(names)}")
    for name in chosen:
        print(f"\n===== {name} =====", flush=True)
        import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
