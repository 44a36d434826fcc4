import csv
import gzip
import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from benchmarks.mot import COMBINED, hota
from ncc_pipeline.formats.reading import ReadOptions, open_source
from ncc_pipeline.formats.writing import write_frames, write_trajectories
from ncc_pipeline.operations.exporting import export
from tests.formats.support import stitch_file
from tests.support import START, line

FORMULA = '=HYPERLINK("x")'
POINTS = pl.concat([line(FORMULA, 0, 5), line("b", 6, 10), line("-7", 100, 105), line("ghost", 0, 1, speed=900)])


@pytest.fixture
def stitched(db):
    db.insert(POINTS)
    ncc.run(db, final=True)
    return db


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.parquet", "out.json", "OUT.JSONL"])
def test_exported_points_read_back_exactly(stitched, tmp_path, name):
    export(stitched, "default", "points", tmp_path / name)
    [fragments] = open_source(tmp_path / name, ReadOptions()).fragments(ncc.Settings())
    expected = ncc.stitch(POINTS).points.select(pl.col("trajectory_id").alias("fragment_id"), "timestamp", "x", "y")
    assert_frame_equal(fragments.to_points(), expected, check_exact=True)


def test_links_name_every_fragment_and_no_cell_is_a_formula(stitched, tmp_path):
    export(stitched, "default", "links", tmp_path / "links.csv")
    assert [row[:2] for row in csv.reader((tmp_path / "links.csv").read_text().splitlines())] == [
        ["fragment_id", "trajectory_id"],
        ["ghost", ""],
        ["'" + FORMULA] * 2,
        ["b", "'" + FORMULA],
        ["-7", "-7"],
    ]


def test_i24_json_lists_the_fragments_of_the_trajectories_in_a_period(stitched, tmp_path):
    export(stitched, "default", "trajectories", tmp_path / "out.json.gz", (START, START + 50))
    [document] = json.loads(gzip.decompress((tmp_path / "out.json.gz").read_bytes()))
    assert (document["_id"], document["fragment_ids"], document["direction"]) == (FORMULA, [FORMULA, "b"], 1)


def test_an_empty_stream_exports_valid_files(db, tmp_path):
    for name in ("out.parquet", "out.json", "out.txt"):
        export(db, "default", "points", tmp_path / name)
    assert pl.read_parquet(tmp_path / "out.parquet").columns[:4] == ["trajectory_id", "timestamp", "x", "y"]
    assert (json.loads((tmp_path / "out.json").read_text()), (tmp_path / "out.txt").read_text()) == ([], "")


def test_a_failed_export_leaves_the_old_file(tmp_path):
    def failing():
        yield POINTS
        raise ncc.NccError("lost the connection")

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(ncc.NccError):
        write_frames(failing(), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_trackeval_accepts_the_output_and_scores_it_above_the_input(db, tmp_path):
    sequence, random = tmp_path / "walk", np.random.default_rng(0)
    sequence.mkdir()
    (sequence / "seqinfo.ini").write_text("[Sequence]\nname=walk\nframeRate=30\nseqLength=150\n")
    truth, tracks = [], []
    for person, speed in enumerate((2, -2, 0.5), 1):
        for frame in range(1, 151):
            left, top = 400 * person + speed * frame, 300 + speed * frame / 4
            truth.append(f"{frame},{person},{left},{top},50,120,1,1,1")
            if not 60 < frame < 75:
                seen = f"{left + random.normal():.1f},{top + random.normal():.1f}"
                tracks.append(f"{frame},{person + 10 * (frame > 60)}.0,{seen},50,120,0.9,-1,-1,-1")
    (sequence / "gt.txt").write_text("\n".join(truth))
    (sequence / "tracks.txt").write_text("\n".join(tracks))

    done = stitch_file(sequence / "tracks.txt", ReadOptions(), {})
    write_trajectories([done.result], tmp_path / "memory.txt", done.settings.sample_rate)
    assert hota({sequence: sequence / "tracks.txt"})[COMBINED] < 70
    assert hota({sequence: tmp_path / "memory.txt"})[COMBINED] > 95

    ncc.load(db, sequence / "tracks.txt")
    ncc.run(db, final=True)
    export(db, "default", "points", tmp_path / "stream.txt")
    assert (tmp_path / "stream.txt").read_text() == (tmp_path / "memory.txt").read_text()
