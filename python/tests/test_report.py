"""The report, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import unifilter

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files --virtual-time-budget=20000"
MARKUP = '</title><script>document.title = "ran"</script><img src=x> & <b>bold'

pytestmark = pytest.mark.skipif(not CHROMIUM and "CI" not in os.environ, reason="Chromium is not installed")

# The report runs no script, so a page around it does the looking.
INSPECTOR = """<!doctype html><meta charset="utf-8"><pre></pre>
<iframe src="report.html" width="1200" height="900" onload="inspect(this.contentDocument)"></iframe>
<script>
async function inspect(page) {
  const all = selector => [...page.querySelectorAll(selector)];
  const load = async element => {
    const image = new Image();
    await new Promise(done => { image.onload = image.onerror = done; image.src = element.href.baseVal; });
    return [image.naturalWidth, image.naturalHeight];
  };
  const drawn = path => { const box = path.getBBox(); return box.width + box.height > 0; };
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    text: page.body.innerText,
    ticks: all("svg text").map(tick => tick.textContent),
    headings: all("h2").map(heading => heading.textContent),
    marks: all("svg path").filter(drawn).map(path => path.getAttribute("class")),
    images: await Promise.all(all("svg image").map(load)),
    outside: all("script, link, img, iframe, a, [src], image:not([href^='data:'])").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script>"""


def inspect(folder):
    (folder / "inspector.html").write_text(INSPECTOR)
    flags = [*FLAGS.split(), f"--user-data-dir={folder / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, "--dump-dom", (folder / "inspector.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    page = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    assert (page["outside"], page["overflow"]) == (0, 0)
    return page


def test_a_twin_shows_every_section(tmp_path):
    unifilter.run("lorenz96-sparse", overrides={"twin.cycles": 12}, forecast=0.2, out=tmp_path)
    page = inspect(tmp_path)
    assert page["headings"] == ["Parameters", "Fields", "State", "Joint posterior", "Health"]
    assert {"band estimate", "bar prior", "line truth", "dots reading", "band forecast"} <= set(page["marks"])
    # The maps of the mean, the sd and the error, each followed by its colour bar.
    assert [height for _, height in page["images"]] == [80, 127] * 3


def test_users_text_stays_text_and_dates_are_dates(walk, table, tmp_path):
    walk |= {"title": MARKUP, "time": {"start": "2024-02-20", "unit": "day"}}
    walk["observations"]["channels"] = {MARKUP: {"of": "2 * x", "sd": 0.5}}
    table["time"] = [f"2024-03-{day:02}" for day in table.time]
    unifilter.run(walk, table.rename(columns={"y": MARKUP}), out=tmp_path)
    page = inspect(tmp_path)
    assert page["title"] == MARKUP and page["text"].count(MARKUP) >= 2
    assert any(tick.endswith(" Mar 2024") for tick in page["ticks"])


def test_a_comparison_shows_each_method(tmp_path):
    arguments = ["compare", "paper-sir", "--set", "twin.cycles=10", "--methods", "united,aug-enkf", "--repeats", "3"]
    subprocess.run([sys.executable, "-m", "unifilter", *arguments, "--out", tmp_path], check=True)
    page = inspect(tmp_path)
    assert page["headings"] == ["Methods", "beta", "gamma"]
    assert {"united", "aug-enkf"} <= set(page["ticks"])
    assert {"line estimate", "line reading", "dots estimate", "dots reading"} <= set(page["marks"])
