"""Measures runs under Open MPI: time and memory beside threads, traffic, and jobs that lose a rank.

python benches/ranks.py UNIFILTER [speed] [traffic] [kills]

It needs Linux, GNU time, and a release build with `--features mpi`.
"""

import argparse
import filecmp
import json
import os
import random
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

RING = "lorenz96-sparse --set twin.spin_up=1 --set state.x.size={size}"
PLANE = (
    "plume --set grid.x.size={size} --set grid.y.size={across} --set twin.sites.station.stations={stations} "
    "--set model.constants={{east=1,north=0.5,diffusion=0.2,decay=0.05}}"
)


def launcher(ranks: int) -> list[str]:
    return ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)]


def command(binary: str, line: str, threads: int = 1) -> list[str]:
    return [binary, "run", *line.split(), "--backend", "cpu", "--threads", str(threads), "--json"]


def output(words: list[str]) -> str:
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


def cost(before: list[str], words: list[str]) -> tuple[float, float, float]:
    """The seconds of the filter and of the whole job, and the MiB of its largest process."""
    with tempfile.NamedTemporaryFile("r") as peaks:
        start = time.perf_counter()
        summary = json.loads(output([*before, "/usr/bin/time", "-a", "-f", "%M", "-o", peaks.name, *words]))
        return summary["seconds"]["filter"], time.perf_counter() - start, max(map(int, peaks)) / 1024


def speed(binary: str) -> None:
    """Two ranks of one thread over one process of two threads; the least of three turns each."""
    print("| problem | filter, s | ratio | whole job, s | ratio | peak MiB | ratio |")
    problems = {
        "Sakov's ring": "lorenz96-sakov --set twin.spin_up=1 --set state.x.size=1000000 --set twin.cycles=30",
        "A ring with parameters": RING.format(size=10**6) + " --set twin.cycles=8",
        "The plume": PLANE.format(size=1000, across=1000, stations=10_000) + " --set twin.cycles=5",
    }
    for name, line in problems.items():
        turns = [(cost(launcher(2), command(binary, line)), cost([], command(binary, line, 2))) for _ in range(3)]
        ranks, threads = ([min(figures) for figures in zip(*side, strict=True)] for side in zip(*turns, strict=True))
        cells = (f"{a:.3g} against {b:.3g} | {a / b:.2f}" for a, b in zip(ranks, threads, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def sent(binary: str, ranks: int, line: str) -> list[tuple[int, int]]:
    """Each rank's messages and bytes, as Open MPI counts them."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"enable": "2", "enable_output": "3", "filename": f"{folder}/sent"}
        flags = [word for key, value in settings.items() for word in ("--mca", f"pml_monitoring_{key}", value)]
        assert json.loads(output([*launcher(ranks), *flags, *command(binary, line)]))["ranks"] == ranks
        logs = (Path(f"{folder}/sent.{rank}.prof").read_text() for rank in range(ranks))
        peers = [re.findall(r"^E\t.*\t(\d+) bytes\t(\d+) msgs", log, re.MULTILINE) for log in logs]
        return [(sum(int(count) for _, count in own), sum(int(size) for size, _ in own)) for own in peers]


def traffic(binary: str) -> None:
    """Of cycles 9 to 16, with the same share for each rank however many there are."""
    print("| problem | ranks | messages: mean | most | KiB: mean | most |")
    problems: dict[str, Callable[[int], str]] = {
        "ring": lambda ranks: RING.format(size=ranks << 16),
        "ring, 8 times the share": lambda ranks: RING.format(size=ranks << 19),
        "plane": lambda ranks: PLANE.format(size=256 * ranks, across=256, stations=655 * ranks),
    }
    for name, problem in problems.items():
        for ranks in [2] if "times" in name else [2, 4, 8, 16]:
            early, late = (sent(binary, ranks, f"{problem(ranks)} --set twin.cycles={n}") for n in (8, 16))
            messages, size = ([(b[k] - a[k]) / 8 for a, b in zip(early, late, strict=True)] for k in (0, 1))
            counts = f"{sum(messages) / ranks:.0f} | {max(messages):.0f}"
            print(
                f"| {name} | {ranks} | {counts} | {sum(size) / ranks / 1024:.0f} | {max(size) / 1024:.0f} |", flush=True
            )


def kills(binary: str) -> None:
    """Kills one of three ranks at a random moment, and resumes on one to four."""
    line = RING.format(size=10_007) + " --set twin.cycles=120 --checkpoint-every 0.02"
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        output([*launcher(3), *command(binary, f"{line} --out {folder}/whole")])
        longest = time.perf_counter() - start
        results: list[tuple[bool, float]] = []
        while len(results) < 20:
            with tempfile.TemporaryDirectory() as out:
                words = [*launcher(3), *command(binary, f"{line} --out {out}")]
                job = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                time.sleep(rng.uniform(0.1, 1) * longest)
                found = subprocess.run(["pgrep", "-P", str(job.pid)], capture_output=True, check=False).stdout.split()
                try:
                    os.kill(int(rng.choice(found)), signal.SIGKILL)
                except (IndexError, ProcessLookupError):
                    job.wait()
                    continue
                start = time.perf_counter()
                job.wait(timeout=60)
                ending = time.perf_counter() - start
                flag = "--resume" if Path(out, "checkpoint.bin").exists() else "--out"
                output([*launcher(rng.randint(1, 4)), *command(binary, f"{line} {flag} {out}")])
                names = ["state.csv", "parameters.csv", "state.nc"]
                results.append((filecmp.cmpfiles(f"{folder}/whole", out, names, shallow=False)[0] == names, ending))
    same, endings = zip(*results, strict=True)
    print(f"{sum(same)} of {len(same)} jobs resumed to the same bytes; each ended within {max(endings):.1f} s")


def main() -> None:
    studies = {study.__name__: study for study in (speed, traffic, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unifilter")
    parser.add_argument("studies", nargs="*", help=", ".join(studies))
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        studies[name](arguments.unifilter)


if __name__ == "__main__":
    main()
