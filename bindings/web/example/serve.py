#!/usr/bin/env python3
"""Build a sample list of breached passwords, and serve it and the page that checks it.

Both listen on this machine alone, until Ctrl-C. CBPIR_BIN may name a ready cbpir; otherwise cargo
builds one.
"""

import argparse
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

HERE = Path(__file__).resolve().parent
COMMON = ["123456", "password", "qwerty", "iloveyou", "letmein", "dragon", "hunter2"]
LIST_FLAGS = ["--no-header", "--delimiter=:", "--key=1", "--value=2", "--ignore-case"]


class Files(SimpleHTTPRequestHandler):
    """Serves the page, without a line for each file."""

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """Log nothing."""


def cbpir() -> list[str]:
    """Return the command that runs cbpir."""
    if binary := os.environ.get("CBPIR_BIN"):
        return [binary]
    manifest = HERE.parents[2] / "Cargo.toml"
    return ["cargo", "run", "--release", "--manifest-path", str(manifest), "--"]


def write_sample(path: Path, rows: int) -> str:
    """Write lines of SHA1:count, and return what the page says about them."""
    passwords = [*COMMON, *(f"sample-{n}" for n in range(rows - len(COMMON)))]
    with path.open("w") as file:
        for rank, password in enumerate(passwords, 1):
            digest = hashlib.sha1(password.encode()).hexdigest().upper()
            file.write(f"{digest}:{len(passwords) // rank}\n")
    return (
        f"This is a made-up list of {len(passwords):,} passwords, and no real breach. "
        "Try “hunter2”, and then anything else."
    )


def serve(options: argparse.Namespace, folder: Path) -> None:
    """Serve from `folder` until interrupted."""
    site, store = folder / "site", folder / "store"
    handler = partial(Files, directory=str(site))
    with ThreadingHTTPServer(("127.0.0.1", options.port), handler) as pages:
        if not options.package:
            subprocess.run([HERE.parent / "build"], stdout=sys.stderr, check=True)
        shutil.copytree(options.package or HERE.parent / "dist", site)
        for name in ("index.html", "page.css", "page.js"):
            shutil.copy(HERE / name, site)

        source = options.list or folder / "sample.txt"
        about = "" if options.list else write_sample(source, options.rows)
        build = [*cbpir(), "build", source, *LIST_FLAGS, "--store", store]
        subprocess.run(build, stdout=sys.stderr, check=True)

        port = pages.server_port
        origins = f"http://127.0.0.1:{port},http://localhost:{port}"
        flags = ["--listen", "127.0.0.1:0", "--allow-origin", origins]
        command = [*cbpir(), "serve", "--store", str(store), *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout is not None
                if not (announced := server.stdout.readline()):
                    raise subprocess.CalledProcessError(server.wait(), command)
                config = {"server": announced.split()[-1], "about": about}
                (site / "config.json").write_text(json.dumps(config))
                print(f"open http://127.0.0.1:{port}/", flush=True)
                pages.serve_forever()
            finally:
                server.terminate()


def main() -> int:
    """Parse the flags, and serve."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080, help="the page's (8080)")
    parser.add_argument("--rows", type=int, default=10**6, help="of the sample (10⁶)")
    parser.add_argument("--list", type=Path, help="your own lines of SHA1:count")
    parser.add_argument("--package", type=Path, help="a built module, to build none")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder:
            serve(options, Path(folder))
    except KeyboardInterrupt:
        pass
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"serve.py: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
