"""Run the docs' code and the examples, and replace the pictures and output that the docs show.

    python -m scripts.tutorial_figures [PAGE ...]

The default is every page that shows output. One example needs ``JCC_REFERENCE_DATA``.
"""

import contextlib
import io
import os
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib
from matplotlib import pyplot

from scripts import pages

FIGURES = pages.ROOT / "docs" / "figures"
GALLERY = pages.ROOT / "docs" / "examples.md"
OUTPUT_TITLE = f'title="{pages.OUTPUT}"'
#: The files among the reference data that an example takes as arguments.
READS = {"opendss_as_truth": ["feeders/13Bus/IEEE13Nodeckt.dss"]}
#: The time of a solve, which differs from run to run.
TIMING = re.compile(r", in [\d.]+ s$", re.MULTILINE)


def printed_by(function, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        function(*arguments)
    pyplot.close("all")
    return "".join(f"{line.rstrip()}\n" for line in TIMING.sub("", stream.getvalue()).splitlines())


def run_example(name):
    path = str(pages.ROOT / "examples" / f"{name}.py")
    files = [f"{os.environ['JCC_REFERENCE_DATA']}/{file}" for file in READS.get(name, [])]
    with mock.patch("sys.argv", [path, *files]):
        runpy.run_path(path, run_name="__main__")


def refresh(page):
    """Output is that of the block before it; in the gallery, of the example linked before it."""
    names, printed, text = {"__name__": "page"}, "", page.read_text("utf-8")
    last_shown = max(text.rfind(".png)"), text.rfind(OUTPUT_TITLE))

    def run(found):
        nonlocal printed
        block = pages.Block(*found.groups(""))
        needs_readers_files = block.commands and page.parent.name != "tutorials"
        if found.start() > last_shown or needs_readers_files:
            return found[0]
        if block.title != pages.OUTPUT:
            printed = printed_by(pages.run, block, names)
            return found[0]
        if page == GALLERY:
            linked = re.findall(r"examples/(\w+)\.py\)", text[: found.start()])
            printed = printed_by(run_example, linked[-1])
        return f"```text {OUTPUT_TITLE}\n{printed}```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = pages.FENCE.sub(run, text)
        for picture in Path().glob("*.png"):
            if f"figures/{picture.name})" in text:
                shutil.copy(picture, FIGURES)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    showing = [page for page in pages.PAGES if OUTPUT_TITLE in page.read_text("utf-8")]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or showing:
        print(page.name, flush=True)
        refresh(page)
