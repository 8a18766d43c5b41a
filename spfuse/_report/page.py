"""Put a report together: text, styles, Plotly, our script and the data, in one file."""

from __future__ import annotations

import base64
import json
import os
import zlib
from html import escape
from importlib.resources import files
from pathlib import Path

from spfuse._errors import InputError
from spfuse._io.atomic import replacing
from spfuse._present.posterior.summary import PosteriorSummary
from spfuse._report.fits import describe_fit
from spfuse._report.parts import Page
from spfuse._report.scans import describe_scan
from spfuse._results.outputs import Shareable
from spfuse._results.results import FusedResults
from spfuse._scan.results import ScanResults
from spfuse._util.optional import require

# The browser itself then refuses any request.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_DOCUMENT = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<main>
<h1>{title}</h1>
<noscript><p class="omitted">The maps and charts need JavaScript.</p></noscript>
{body}
<footer>Made with spfuse. This file is complete, and needs no connection.</footer>
</main>
<script id="data" type="text/plain">{data}</script>
<script>{plotly}</script>
<script>{script}</script>
</body>
</html>
"""


def write_report(
    result: Shareable,
    path: str | os.PathLike[str],
    title: str | None,
    posterior: PosteriorSummary | None = None,
) -> Path:
    if title is not None and not isinstance(title, str):
        raise InputError(f"title must be text, but got {title!r}.")
    plotly = require("plotly.offline", "report", "A report").get_plotlyjs()
    with replacing(path) as scratch:
        page = Page()
        if isinstance(result, ScanResults):
            default = describe_scan(page, result)
        else:
            assert isinstance(result, FusedResults)
            default = describe_fit(page, result, posterior)
        assets = files(__package__)
        document = _DOCUMENT.format(
            policy=_POLICY,
            title=escape(title or default),
            style=(assets / "report.css").read_text("utf-8"),
            body=_body(page),
            data=_packed(page),
            plotly=plotly,
            script=(assets / "report.js").read_text("utf-8"),
        )
        scratch.write_text(document, "utf-8", "replace")
    return Path(path).expanduser()


def _body(page: Page) -> str:
    """The opening, links to the sections, and the sections."""
    (_, opening), *sections = page.sections
    links, parts = [], []
    for heading, content in sections:
        anchor = heading.lower().replace(" ", "-")
        links.append(f'<a href="#{anchor}">{heading}</a>')
        parts.append(f'<section id="{anchor}">\n<h2>{heading}</h2>\n{content}\n</section>')
    return "\n".join([opening, f"<nav>{' '.join(links)}</nav>", *parts])


def _packed(page: Page) -> str:
    """The figures' data, compressed. In base 64, no text of the user's can end the element."""
    data = {"geometry": page.geometry, "figures": page.figures}
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode(), 4)).decode()
