"""The live page's files: our own, and Plotly's script from its installed package."""

from collections.abc import Generator
from importlib.util import find_spec
from pathlib import Path

from spectrad.service.web.replies import Reply

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PIECE_BYTES = 1 << 16


def find_assets() -> dict[str, Path]:
    """The files by URL path. Only these are served, so no request ever becomes a file name."""
    static = Path(__file__).with_name("static")
    assets = {f"/page/{file.name}": file for file in static.iterdir() if file.suffix in _TYPES}
    assets["/"] = assets.pop("/page/index.html")
    # Located, not imported: the daemon has no use for Plotly's Python.
    plotly = find_spec("plotly")
    if plotly is not None and plotly.origin is not None:
        assets["/page/plotly.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return assets


def asset_reply(file: Path) -> Reply:
    stat = file.stat()
    etag = f'"{stat.st_mtime_ns:x}-{stat.st_size:x}"'
    return Reply(_read(file), f"{_TYPES[file.suffix]}; charset=utf-8", etag=etag)


def _read(file: Path) -> Generator[bytes, None, None]:
    with file.open("rb") as opened:
        while piece := opened.read(_PIECE_BYTES):
            yield piece
