"""Times a GPU beside the CPU of the same machine, on one thread and on all. It needs numpy, pandas, xarray and scipy.

    python benches/gpu.py [--unifilter PATH] [cycles] [runs] [analyse] [pytorch]

`cycles` are those of `unifilter bench`. `runs` are whole commands, on a twin and on a NetCDF table of a million
readings a cycle. `analyse` takes the ocean of `enkfc_peer.py` from files to files. `pytorch` needs that with
CUDA, and times the paired score filter on the same card.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from enkfc_peer import Floats, Ocean

HERE = Path(__file__).resolve().parent
SIDES = {
    "GPU": ["--backend", "gpu"],
    "all threads": ["--backend", "cpu"],
    "one thread": ["--backend", "cpu", "--threads", "1"],
}
CYCLES = [
    ("cycle-ring", "1e4x20"),
    ("cycle-ring", "1e5x20"),
    ("cycle-ring", "1e6x20"),
    ("cycle", "1e6x20"),
    ("cycle-parameters", "1e6x20"),
    ("cycle-plane", "32768x32"),
    ("cycle-plane", "131072x32"),
    ("cycle-plane", "524288x32"),
]
RING = 1_000_000
RING_CYCLES = (20, 80)
TABLE = f"""
model = {{ builtin = "lorenz96", constants = {{ lambda = 1, gamma = 1, F = 8 }}, dt = 0.05 }}
state.x = {{ size = {RING}, mean.file = "start.npy", sd = 0.1 }}
observations = {{ file = "readings.nc", channels.direct = {{ of = "x[i]", sd = 1 }} }}
filter.members = 20
"""


def call(*words: object) -> tuple[Any, float]:
    """What a command prints as JSON, and its seconds."""
    start = time.perf_counter()
    done = subprocess.run([*map(str, words), "--json"], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout), time.perf_counter() - start


def report(case: str, seconds: list[float], more: str = "") -> None:
    each = [f"{side} {1e3 * own:.1f} ms ({own / seconds[0]:.1f})" for side, own in zip(SIDES, seconds, strict=True)]
    print(f"{case}: {', '.join(each)}{more}", flush=True)


def cycles(program: Path, _: Path) -> None:
    for kernel, size in CYCLES:
        bench = [program, "bench", "--kernels", kernel, "--sizes", size, "--seconds", 0, "--repeats", 15]
        results = [call(*bench, *flags)[0]["results"][0] for flags in SIDES.values()]
        traffic = results[0]["traffic"]
        more = f"; host {1e3 * traffic['host_seconds']:.2f} ms, {traffic['dispatches']:.0f} dispatches"
        report(f"{kernel} {size}", [result["seconds"] for result in results], more)


def lorenz96(x: Floats, steps: int) -> Floats:
    def rate(x: Floats) -> Floats:
        slope: Floats = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
        return slope

    for _ in range(steps):
        first = rate(x)
        second = rate(x + 0.025 * first)
        third = rate(x + 0.025 * second)
        x = x + 0.05 / 6 * (first + 2 * second + 2 * third + rate(x + 0.05 * third))
    return x


def write_table(folder: Path, count: int) -> Path:
    """The truth repeats itself round the ring, which makes it quickly. The readings' noise does not."""
    rng = np.random.default_rng(1)
    truths = [lorenz96(rng.normal(0, 3, RING // 100), 200)]
    for _ in range(count):
        truths.append(lorenz96(truths[-1], 1))
    start, *later = np.tile(truths, 100).astype(np.float32)
    np.save(folder / "start.npy", start)
    readings = later + rng.standard_normal((count, RING), np.float32)
    times = (0.05 * np.arange(1, count + 1)).round(2)
    xr.Dataset({"direct": (("time", "cell"), readings)}, {"time": times}).to_netcdf(folder / "readings.nc")
    (folder / "table.toml").write_text(TABLE)
    return folder / "table.toml"


def runs(program: Path, folder: Path) -> None:
    """The difference between a long run and a short one leaves out the start and the end."""

    def twin(count: int) -> list[object]:
        return ["lorenz96-sakov", "--set", f"state.x.size={RING}", "--set", f"twin.cycles={count}"]

    def table(count: int) -> list[object]:
        return [write_table(folder, count)]

    # The driver keeps the shaders that it has compiled.
    call(program, "run", *twin(RING_CYCLES[0]), *SIDES["GPU"])
    for case in twin, table:
        walls = []
        for words in map(case, RING_CYCLES):
            walls.append(np.array([call(program, "run", *words, *flags)[1] for flags in SIDES.values()]))
        report(f"{case.__name__}, {RING_CYCLES[1]} cycles", list(walls[1]))
        report(f"{case.__name__}, one more cycle", list((walls[1] - walls[0]) / (RING_CYCLES[1] - RING_CYCLES[0])))


def analyse(program: Path, folder: Path) -> None:
    for side, members in [(256, 48), (128, 200)]:
        (own := folder / f"ocean-{members}").mkdir()
        Ocean(own, side, members)
        words = [program, "analyse", *sorted(own.glob("member-*.nc")), "--obs", own / "readings.csv"]
        seconds = []
        for flags in SIDES.values():
            seconds.append(call(*words, "--out", own / "out", *flags)[1])
            shutil.rmtree(own / "out")
        report(f"ocean of side {side}, {members} members", seconds)


def pytorch(program: Path, _: Path) -> None:
    """Our time is of whole cycles of `ensf`, and PyTorch's of its pseudo-steps alone, which all cost the same."""
    import peers
    import torch

    keys = [f"state.x.size={RING}", "twin.cycles=50", "filter.schedule=authors", "filter.pseudo_steps=200"]
    words = [program, "run", "lorenz96-arctan", "--method", "ensf", *(f"--set={key}" for key in keys), *SIDES["GPU"]]
    ours = min(call(*words)[0]["seconds"]["filter"] for _ in range(2)) / 50 / 200
    members = 3 * torch.randn(20, RING, device="cuda")
    given = (torch.randn_like(members), members, torch.atan(members[0]), 0.05, list(peers.schedule(200))[:10])
    forms = {
        "plain": peers.paired_plain,
        "in place": peers.paired_in_place,
        "compiled": torch.compile(peers.paired_plain),
    }
    for name, form in forms.items():
        timings = []
        for _turn in range(20):
            start = time.perf_counter()
            form(*given)
            torch.cuda.synchronize()
            timings.append((time.perf_counter() - start) / 10)
        peer = min(timings)
        print(f"a pseudo-step: {1e6 * ours:.0f} µs, and {1e6 * peer:.0f} in PyTorch, {name} ({peer / ours:.1f})")


def main() -> None:
    parts = {part.__name__: part for part in (cycles, runs, analyse, pytorch)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["cycles", "runs", "analyse"])
    parser.add_argument("--unifilter", type=Path, default=HERE.parent / "target/release/unifilter")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.unifilter.resolve(), Path(folder))


if __name__ == "__main__":
    main()
