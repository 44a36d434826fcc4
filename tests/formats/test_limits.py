"""Any input is read, or refused with a cause, in bounded time and memory."""

import gzip
import io
import json
import random
import subprocess
import sys

import polars as pl

from tests.formats.support import boxes
from tests.support import ROOT, line

PIECES = (
    *'[]{}",;:\t\n\r\0 -.#e',
    "null",
    "NaN",
    "1e999",
    "9" * 30,
    "\ufeff",
    "true",
    "[[1]]",
    '{"a":1}',
    "\\ud800",
    "id",
)


def outcomes(folder):
    done = subprocess.run(
        [sys.executable, "-m", "tests.formats.fuzz", folder], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def samples():
    few, points = boxes().head(8), line("a", 0, 0.6)
    in_a_cell = few.select("frame", "track_id", bbox=pl.concat_list("left", "top", "width", "height"))
    document = {"_id": "a", "timestamp": [1, 2, 3], "x_position": [0, 50, 100], "y_position": [6, 6, 6]}
    texts = {
        "table": points.write_csv(),
        "comments": "# framerate: 10 fps\n# id frame x/m y/m\n1 0 1 5\n1 1 1 4.9\n1 2 1 4.8\n",
        "frames-mot": few.write_csv(include_header=False),
        "frames-json": few.write_json(),
        "frames-lines": in_a_cell.write_ndjson(),
        "i24": json.dumps([document]),
        "kitti": "".join(f"{frame} 0 Car 0 0 0 {frame} 9 90 60 1 1 3 0 1 20 0\n" for frame in range(5)),
    }
    points.write_parquet(parquet := io.BytesIO())
    return {name: text.encode() for name, text in texts.items()} | {"parquet": parquet.getvalue()}


def test_damaged_files_are_read_or_refused(tmp_path):
    chance = random.Random(0)
    for name, sample in samples().items():
        (tmp_path / f"{name}-whole").write_bytes(sample)
        for number in range(60):
            data = bytearray(sample)
            for _ in range(chance.randint(1, 4)):
                start = chance.randrange(len(data) + 1)
                piece = chance.choice(PIECES).encode() * chance.choice((0, 1, 1, 1, 3, 3000))
                data[start : start + chance.choice((0, 1, 2, 5, 40))] = piece
            (tmp_path / f"{name}-{number}").write_bytes(gzip.compress(data) if number % 10 == 0 else data)
    found = outcomes(tmp_path)
    assert {name: outcome for name, outcome in found.items() if outcome.startswith("crashed")} == {}
    assert {outcome for name, outcome in found.items() if name.endswith("whole")} == {"read"}
    assert 40 < list(found.values()).count("read") < len(found) - 40


def test_what_is_past_a_limit_is_refused_with_it(tmp_path):
    header, endless = b"id,time,x,y\n1,0,0,0\n", gzip.compress(b"1" * 50_000_000, 1) * 60
    inputs = {
        "brackets": (b"id," + b"[" * 32_000 + b"\n1,2\n", "refused"),
        "endless": (endless, "a line has more than 1,000,000"),
        "endless-later": (gzip.compress(header * 6000) + endless, "a line has more than 1,000,000"),
        "endless-json": (gzip.compress(b'[{"id": "') + endless, "more than 50,000,000"),
        "cell": (header + b"a" * 200_000 + b",1,1,1\n", "a cell has more than 100,000"),
        "columns": (b"a," * 20_000 + b"\n", "more than 10,000 columns"),
        "nested": (b'[{"id": 1, "time": 0, "y": 0, "x": ' + b"[" * 40 + b"]" * 40 + b"}]", "32 levels"),
        "nested-deep": (b'[{"id": ' + b"[" * 100_000, "32 levels"),
    }
    for name, (data, _) in inputs.items():
        (tmp_path / name).write_bytes(data)
    found = outcomes(tmp_path)
    assert {name: found[name] for name, (_, cause) in inputs.items() if cause not in found[name]} == {}
