"""``spfuse report``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from spfuse._cli.console import Console
from spfuse._cli.folder import protect_inputs
from spfuse._cli.posterior import need_flag, sampled, threshold_of
from spfuse._errors import InputError
from spfuse._scan.results import ScanResults
from spfuse._storage.files import load


def run(options: Namespace, console: Console) -> None:
    result = load(options.saved)
    path = options.out or options.saved.parent
    if path.is_dir():
        path /= "report.html"
    protect_inputs(options, [path])
    more: dict[str, Any] = {}
    need_flag(options, "posterior", "draws", "scale", "threshold")
    if options.posterior:
        if isinstance(result, ScanResults):
            raise InputError(f"{options.saved} holds a scan, which has no posterior.")
        more["threshold"] = threshold_of(options, result._estimate.design)
        more["posterior"] = sampled(result, options)
    path.parent.mkdir(parents=True, exist_ok=True)
    result.report(path, title=options.title, **more)
    console.say(f"Report written to {path}")
