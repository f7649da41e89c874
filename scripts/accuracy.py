#!/usr/bin/env python3
"""Measures every figure of docs/accuracy.md, and writes the page and its plots.

The page's prose is in study/page.md. Needs matplotlib.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from string import Template

from study.lab import Lab
from study.sections import SECTIONS

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=ROOT / "target/release/unifilter")
    parser.add_argument("--cache", type=Path, help="keep each comparison's JSON in this folder, and reuse it")
    parser.add_argument("--rerun", nargs="+", default=[], metavar="METHOD", help="drop these methods from the cache")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="print these sections, and leave the page alone")
    arguments = parser.parse_args()
    if not arguments.binary.is_file():
        sys.exit(f"{arguments.binary} is missing: run `cargo build --release`, or pass --binary")

    with tempfile.TemporaryDirectory() as scratch:
        lab = Lab(arguments.binary.resolve(), arguments.cache or Path(scratch), ROOT / "docs")
        for method in arguments.rerun:
            lab.forget(method)
        parts = {key: text for name in arguments.only or SECTIONS for key, text in SECTIONS[name](lab).items()}
    if arguments.only:
        print("\n\n".join(parts.values()))
    else:
        page = Template((ROOT / "scripts/study/page.md").read_text(encoding="utf-8"))
        (ROOT / "docs/accuracy.md").write_text(page.substitute(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
