"""Draw the manual's pictures again, into `img/` beside this file.

A picture that directly follows a page's block of Python is the `chart` that the block
makes, so that the two cannot differ. Other pages may show the same file. Name pictures,
as in `python draw_pictures.py lorenz growth`, to draw only those. The picture of a
table is a screenshot of its example's web page, which needs the program `chromium`.
"""

import contextlib
import doctest
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"^```(python|pycon)\n(.*?)^```\n(?:\n!\[[^\]]*\]\((img/[\w-]+\.png)\))?",
    re.MULTILINE | re.DOTALL,
)

for page in sorted(DOCS.glob("*.md")):
    blocks = [
        (code, picture if re.search(r"^chart = ", code, re.MULTILINE) else None)
        for kind, text, picture in BLOCK.findall(page.read_text("utf-8"))
        for code in [text if kind == "python" else doctest.script_from_examples(text)]
    ]
    wanted = {picture for _, picture in blocks if picture}
    if sys.argv[1:]:
        wanted &= {f"img/{name}.png" for name in sys.argv[1:]}
    if not wanted:
        continue
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, picture in blocks:
            exec(code, names)
            if picture in wanted:
                names["chart"].save(DOCS / picture, scale_factor=1.5)
                print(picture)

if not sys.argv[1:] or "table_one" in sys.argv[1:]:
    with tempfile.TemporaryDirectory() as folder:
        html = Path(folder) / "table.html"
        example = DOCS.parent / "examples" / "table_one.py"
        subprocess.run([sys.executable, example, html], check=True)
        options = [
            "--headless",
            # Chromium's sandbox does not start in a container, and the page is our own.
            "--no-sandbox",
            "--disable-background-networking",
            "--hide-scrollbars",
            "--window-size=1280,505",
            f"--user-data-dir={folder}",
            f"--screenshot={DOCS / 'img' / 'table_one.png'}",
        ]
        subprocess.run(["chromium", *options, html.as_uri()], check=True)
