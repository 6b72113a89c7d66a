"""Training steps of this checkout beside those of an earlier commit, taken in turns in one run.

    python benchmarks/release.py [ROW ...] [--commit 927f87e]

Each side runs in a process of its own. A row is a head or one of the models below; by default all are measured.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import speed
import torch
from timing import medians, seconds

ROOT = Path(__file__).parents[1]
MODELS = {
    "eegnet": ("scratch", (64, 22, 750), {}),
    "heegnet-model": ("heegnet", (50, 22, 750), {}),
    "matt-mi": ("matt-mi", (64, 22, 438), {}),
    "latte": ("latte", (32, 22, 256), {}),
    "latte-mi": ("latte-mi", (32, 22, 438), {}),
    **{name: ("scratch", (8, 16, 800), speed.foundation(name)) for name in ("labram", "biot", "cbramod")},
    "labram-subject-lora": ("scratch", (8, 16, 800), {**speed.foundation("labram"), "adapter": "subject-lora"}),
}


@cache
def step_of(row: str):
    if row not in MODELS:
        return speed.head_alone(row)
    recipe, shape, settings = MODELS[row]
    return speed.ours(recipe, shape, **settings)


def serve() -> None:
    """Take one step of each row that is named on standard input, and answer with a line when it is done."""
    warnings.simplefilter("ignore")
    if not hasattr(torch.jit, "script"):  # the first release cannot import geoopt without it
        torch.jit.script = lambda function: function
    for line in sys.stdin:
        print(seconds(step_of(line.strip())), flush=True)


def start(tree: str | Path) -> subprocess.Popen:
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def ask(side: subprocess.Popen, row: str) -> None:
    print(row, file=side.stdin, flush=True)
    if not side.stdout.readline():
        raise SystemExit(f"The step of {row} failed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", default=[*speed.HEADS.names(), *MODELS])
    parser.add_argument("--commit", default="927f87e")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    archive = subprocess.run(["git", "archive", arguments.commit], cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
        with start(ROOT) as new, start(earlier) as old:
            print(f"| Row | ms | ms at {arguments.commit} | Times as fast |\n|---|---|---|---|")
            for row in arguments.rows:
                now, then = medians(partial(ask, new, row), partial(ask, old, row))
                print(f"| `{row}` | {1e3 * now:.1f} | {1e3 * then:.1f} | {then / now:.2f} |", flush=True)
    return None


if __name__ == "__main__":
    main()
