import re
from pathlib import Path


def test_the_manuals_code_runs():
    blocks = re.findall("```python\n(.*?)```", (Path(__file__).parents[2] / "docs/python.md").read_text(), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert abs(names["result"].parameters["rate"].mean[-1] - 0.1) < 0.02
