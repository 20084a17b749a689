"""Reading a million rows, against the release whose folder FASTMSM_RELEASE names."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from speed_peers import Row, agree

ROWS = 1_000_000
READ = """
import sys, time, pandas, fastmsm
times = []
for _ in range(int(sys.argv[2])):
    began = time.process_time()
    table = fastmsm.read_table(sys.argv[1])
    times.append(time.process_time() - began)
print(min(times), pandas.util.hash_pandas_object(table).sum() % 2**40)
"""


def _read(path, rounds, **environment):
    command = [sys.executable, "-c", READ, path, str(rounds)]
    return map(float, subprocess.check_output(command, env=os.environ | environment).split())


def rows():
    if not (release := os.environ.get("FASTMSM_RELEASE")):
        print("FASTMSM_RELEASE is not set, so reading files is not timed.", file=sys.stderr)
        return
    rng = np.random.default_rng(0)
    moments = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(0, 3e8, ROWS), unit="s")
    files = {
        "timestamps": (moments, ""),
        "one footnote": (rng.uniform(size=ROWS).round(4), "\nSource: the registry\n"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for what, (time, note) in files.items():
            table = {"id": np.arange(ROWS) // 5, "time": time, "state": rng.integers(1, 4, ROWS)}
            path = Path(folder, "visits.csv")
            path.write_text(pd.DataFrame(table).to_csv(index=False) + note)
            (ours, found), (peer, expected) = _read(path, 3), _read(path, 2, PYTHONPATH=release)
            agree(found, expected, 0)
            yield Row(f"a million rows with {what}, against the release", ours, peer)


if __name__ == "__main__":
    for row in rows():
        print(f"{row.what}: {row.ours:.2f} s, {row.ratio:.1f} times as fast")
