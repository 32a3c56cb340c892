"""The commands of a live site: `serve`, `export` and `release`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from codispatch.model.errors import InputError


def add_commands(commands: Any) -> None:
    """Add `serve`, `export` and `release` to the parser's commands."""
    parser = commands.add_parser("serve", help="operate a charging site live", allow_abbrev=False)
    parser.add_argument("site_file", type=Path, nargs="?", metavar="SITE", help="the site file")
    parser.add_argument("--demo", action="store_true", help="in place of SITE: a synthetic site on a fast clock")
    port_help = "the port of the dashboard and the API; default: live.http.port"
    parser.add_argument("--port", type=_port, metavar="N", help=port_help)
    parser.add_argument("--watch-only", action="store_true", help="measure, record and plan, but command nothing")
    parser.set_defaults(handler=_serve)
    parser = commands.add_parser("export", help="write a live site's history as a study", allow_abbrev=False)
    parser.add_argument("site_file", type=Path, metavar="SITE", help="the site file")
    folder_help = "a new folder for the study and its data"
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=folder_help)
    parser.set_defaults(handler=_export)
    release_help = "take a stopped live site out of service: lift the chargers' limits, and hand back the batteries"
    parser = commands.add_parser("release", help=release_help, allow_abbrev=False)
    parser.add_argument("site_file", type=Path, metavar="SITE", help="the site file")
    wait_help = "how long to wait for the chargers to connect; default: 300"
    parser.add_argument("--wait", type=_seconds, default=300, metavar="SECONDS", help=wait_help)
    parser.set_defaults(handler=_release)


def _seconds(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 10**7):
        raise argparse.ArgumentTypeError(f"write a whole number of seconds, not {text!r}")
    return int(text)


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"write a number from 0 to 65535, not {text!r}")
    return int(text)


def _serve(site_file: Path | None, demo: bool, port: int | None, watch_only: bool) -> None:
    if demo == (site_file is not None):
        raise InputError("serve takes a site file, or --demo. Give one of the two.")
    from codispatch.live.server import run_until_stopped, serve
    from codispatch.live.site_file import load_site

    if site_file is None:
        from codispatch.live.demo.run import demonstrate

        run_until_stopped(partial(demonstrate, port, watch_only=watch_only))
    else:
        run_until_stopped(partial(serve, lambda: load_site(site_file).with_options(port, watch_only=watch_only)))


def _release(site_file: Path, wait: int) -> None:
    from codispatch.live.release import release
    from codispatch.live.server import run_until_stopped
    from codispatch.live.site_file import load_site

    run_until_stopped(partial(release, load_site(site_file).with_options(0, watch_only=False), wait))


def _export(site_file: Path, out: Path) -> None:
    from codispatch.live.site_file import load_site

    site = load_site(site_file, secrets=False)  # The file's faults are reported before the slow imports.

    from codispatch.live.storage.export import export

    print(export(site, out))
