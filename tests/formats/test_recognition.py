"""One scene in every format and spelling, and the files that must not be misread."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.formats.reading import ReadOptions, open_source
from ncc_pipeline.formats.writing import write_trajectories
from tests.engine.test_plane import on_the_map
from tests.formats.support import stitch_file
from tests.support import START, chains, line

FOOT = 0.3048
ID, TIME, X, Y, FRAME = map(pl.col, ("fragment_id", "timestamp", "x", "y", "frame"))


def seeded(seed):
    """Three objects in lanes, each broken once: metres at 25 Hz, with ids that are numbers."""
    random, parts = np.random.default_rng(seed), []
    for lane in range(3):
        speed, cut = random.uniform(8, 20), random.integers(60, 90)
        for part, frames in enumerate((np.arange(5 * lane + 1, cut), np.arange(cut + random.integers(3, 12), 170))):
            x, y = (
                values + random.normal(0, 0.02, len(frames)) for values in (20 + speed * frames / 25, 5 + 4.0 * lane)
            )
            parts.append(
                pl.DataFrame({"fragment_id": 2 * lane + part + 1, "frame": frames, "x": x.round(3), "y": y.round(3)})
            )
    return pl.concat(parts).with_columns(timestamp=START + FRAME / 25).sort("frame")


def csv(points, separator=",", header=True, **columns):
    named = {name: pl.lit(value) if isinstance(value, str) else value for name, value in columns.items()}
    return points.select(**named).write_csv(separator=separator, include_header=header).encode()


def dated(form):
    return TIME.map_elements(lambda seconds: datetime.fromtimestamp(seconds, UTC).strftime(form), pl.String)


def plain(points, time=TIME):
    return csv(points, **{"id": ID, "time": time, "x [m]": X, "y [m]": Y})


def zipped(*members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, member in enumerate(members):
            archive.writestr(f"site/{number}.csv", member)
    return buffer.getvalue()


def ottrk(points, version):
    shift = 0 if version == "1.0" else 0.5
    columns = {
        "track-id": ID,
        "class": pl.lit("car"),
        "x": 15 * X - shift * 70,
        "y": 15 * Y - shift * 30,
        "w": 70,
        "h": 30,
    }
    detections = points.select(**columns, occurrence=dated("%Y-%m-%d %H:%M:%S.%f") if version == "1.0" else TIME)
    metadata = {"otdet_version": version, "video": {"width": 4000, "height": 600, "recorded_fps": 25}}
    return bz2.compress(json.dumps({"metadata": metadata, "data": {"detections": detections.to_dicts()}}).encode())


LEFT, TOP, RIGHT, BOTTOM = 15 * X - 35, 15 * Y - 15, 15 * X + 35, 15 * Y + 15
MILLISECONDS, FPS = FRAME * 40, {"fps": 25}
ON_THE_GROUND = {
    "units in brackets": plain,
    **{
        name: lambda p, pack=pack: pack(plain(p))
        for name, pack in {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zip": zipped}.items()
    },
    "suffixes": lambda p: csv(p, track_id=ID, time_ms=MILLISECONDS, x_m=X, y_m=Y),
    "centimetres": lambda p: csv(p, **{"id": ID, "t/s": TIME, "x/cm": X * 100, "y/cm": Y * 100}),
    "a row of units": lambda p: plain(p).replace(b"time,x [m],y [m]\n", b"time,x,y\n,s,m,m\n"),
    "units in the cells": lambda p: csv(
        p, id=ID, t=pl.format("{}ms", MILLISECONDS), x=pl.format("{} cm", X * 100), y=pl.format("{} m", Y)
    ),
    "a chosen column with a unit": (lambda p: plain(p).replace(b"x [m]", b"along [m]"), {"columns": {"x": "along"}}),
    **{
        form: lambda p, form=form: plain(p, dated(form))
        for form in ("%d.%m.%Y %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%d %b %Y %H:%M:%S.%f", "%H:%M:%S.%f")
    },
    "date and time apart": lambda p: csv(p, id=ID, date=dated("%d/%m/%Y"), time=dated("%H:%M:%S.%f"), x_m=X, y_m=Y),
    "a format of time": (lambda p: plain(p, dated("%y%m%d-%H%M%S.%f")), {"time_format": "%y%m%d-%H%M%S.%f"}),
    "a unit of time": (lambda p: plain(p, MILLISECONDS), {"time_unit": "ms"}),
    "NGSIM": lambda p: csv(p, Vehicle_ID=ID, Global_Time=(TIME * 1000).round(), Local_X=Y / FOOT, Local_Y=X / FOOT),
    "SinD": lambda p: csv(p, track_id=ID, frame_id=FRAME, timestamp_ms=MILLISECONDS, agent_type="car", x=X, y=Y),
    "highD": lambda p: csv(
        p, frame=FRAME, id=ID, x=X - 2.25, y=Y - 0.9, width=4.5, height=1.8, xVelocity=1, yVelocity=0, laneId=2
    ),
    "inD": lambda p: csv(
        p, recordingId=7, trackId=ID, frame=FRAME, trackLifetime=0, xCenter=X, yCenter=Y, width=1.8, length=4.5
    ),
    "SUMO": lambda p: csv(
        p,
        ";",
        timestep_time=FRAME / 25,
        **{
            f"{kind}_{name}": pl.when((ID > 4) == (kind == "person")).then(value)
            for kind in ("vehicle", "person")
            for name, value in (("id", ID), ("x", X), ("y", Y))
        },
    ),
}
LON, LAT = pl.col("longitude"), pl.col("latitude")
ON_THE_MAP = {
    "Geo-trax": lambda p: csv(
        p,
        Vehicle_ID=ID,
        Timestamp=dated("%Y-%m-%d %H:%M:%S.%f"),
        Ortho_X=1,
        Ortho_Y=2,
        Local_X=3,
        Local_Y=4,
        Latitude=LAT,
        Longitude=LON,
    ),
    "pNEUMA": lambda p: csv(p, id=ID, frame=FRAME / 25, lon=LON, lat=LAT, v=1),
    "degrees in the header": lambda p: csv(p, **{"id": ID, "t": TIME, "x (deg)": LON, "y (deg)": LAT}),
}
IN_AN_IMAGE = {
    "MOTChallenge": (lambda p: csv(p, header=False, a=FRAME, b=ID, c=LEFT, d=TOP, e=70, f=30, g=0.9), FPS),
    "MOTChallenge with spaces": (lambda p: IN_AN_IMAGE["MOTChallenge"][0](p).replace(b",", b", "), FPS),
    "MOTChallenge with a header": (
        lambda p: csv(
            p, frame=FRAME, id=ID, bb_left=LEFT, bb_top=TOP, bb_width=70, bb_height=30, conf=1, x=-1, y=-1, z=-1
        ),
        FPS,
    ),
    "supervision": (
        lambda p: csv(
            p,
            x_min=LEFT,
            y_min=TOP,
            x_max=RIGHT,
            y_max=BOTTOM,
            class_id=0,
            confidence=0.9,
            tracker_id=ID,
            frame_index=FRAME,
        ),
        FPS,
    ),
    "Ultralytics corners": (lambda p: csv(p, frame=FRAME, track_id=ID, x1=LEFT, y1=TOP, x2=RIGHT, y2=BOTTOM), FPS),
    "Ultralytics centres": (lambda p: csv(p, frame=FRAME, id=ID, x_center=15 * X, y_center=15 * Y, w=70, h=30), FPS),
    "KITTI": (
        lambda p: csv(
            p,
            " ",
            False,
            a=FRAME,
            b=ID,
            c="Car",
            d=0,
            e=0,
            f=0,
            g=LEFT,
            h=TOP,
            i=RIGHT,
            j=BOTTOM,
            **dict.fromkeys("klmnopq", -1),
        ),
        FPS,
    ),
    "by position": (
        lambda p: csv(p, " ", False, a=1, b=ID, c=FRAME, d=LEFT, e=TOP, f=70, g=30),
        FPS | {"columns": {"id": "2", "frame": "3", "left": "4", "top": "5", "width": "6", "height": "7"}},
    ),
    "ottrk 1.0": lambda p: ottrk(p, "1.0"),
    "ottrk 1.2": lambda p: ottrk(p, "1.2"),
}
EVERY_FORM = ON_THE_GROUND | ON_THE_MAP | IN_AN_IMAGE


@pytest.fixture
def stitched(tmp_path):
    def run(content, settings=None, **options):
        (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        return stitch_file(tmp_path / "in", ReadOptions(**options), settings or {})

    return run


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", EVERY_FORM)
def test_one_scene_reads_back_to_the_same_links_and_places(stitched, form, seed):
    points, (write, options) = (
        seeded(seed),
        EVERY_FORM[form] if isinstance(EVERY_FORM[form], tuple) else (EVERY_FORM[form], {}),
    )
    done = stitched(write(on_the_map(points) if form in ON_THE_MAP else points), **options)
    assert chains(done.result.links) == [["1", "2"], ["3", "4"], ["5", "6"]]
    assert done.result.trajectories.select(
        pl.max("last_timestamp") - pl.min("first_timestamp")
    ).item() == pytest.approx(168 / 25, abs=1e-3)
    first, scale = (
        done.result.points.row(0, named=True),
        {"pixels": 15, "feet": 1 / FOOT, "metres": 1}[done.settings.units],
    )
    if form in ON_THE_MAP:
        assert (first["longitude"], first["latitude"]) == pytest.approx(
            on_the_map(points).select(LON, LAT).row(0), abs=3e-6
        )
    else:
        assert (first["x"] / scale, first["y"] / scale) == pytest.approx(points.select(X, Y).row(0), abs=0.2)


def test_kitti_comes_back_as_kitti(stitched, tmp_path):
    done = stitched(IN_AN_IMAGE["KITTI"][0](seeded(0)))
    write_trajectories([done.result], tmp_path / "out.kitti", done.settings.sample_rate)
    again = stitched((tmp_path / "out.kitti").read_bytes())
    assert (again.settings.sample_rate, again.result.classes["object_class"].to_list()) == (10, ["Car"] * 3)
    assert again.result.points["timestamp"].equals(done.result.points["timestamp"])


REFUSED = {
    "metres without a header": (
        lambda p: csv(p, " ", False, a=FRAME, b=ID, c=X, d=0, e=Y, f=-1.2, g=0, h=0),
        "by position",
    ),
    "metres with sizes": (lambda p: csv(p, ",", False, a=FRAME, b=ID, c=X, d=Y, e=4.5, f=1.8), "on the ground"),
    "the camera first": (
        lambda p: csv(p, " ", False, a=1, b=ID, c=FRAME, d=LEFT, e=TOP, f=70, g=30),
        "several boxes in one frame",
    ),
    "the id first": (
        lambda p: csv(p, ",", False, a=ID, b=FRAME, c=LEFT, d=TOP, e=70, f=30),
        "--format mot.*--columns frame=2,id=1",
    ),
    "corners": (lambda p: csv(p, ",", False, a=FRAME, b=ID, c=LEFT, d=TOP, e=RIGHT, f=BOTTOM), "--format mot.*right=5"),
    "a header of unknown names": (lambda p: csv(p, a=FRAME, b=ID, c=LEFT, d=TOP, e=70, f=30), "no column for"),
    "degrees as x and y": (lambda p: csv(on_the_map(p), id=ID, frame=FRAME, x=LON, y=LAT), "look like degrees"),
    "a row to an id": (lambda p: csv(p, id=pl.int_range(pl.len()), frame=FRAME, x=X, y=Y), "no id has points at two"),
    "a picture": (lambda p: b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "binary file: a picture$"),
    "noise": (lambda p: np.random.default_rng(0).bytes(5000), "binary file, and not text"),
    "two files in an archive": (lambda p: zipped(plain(p), plain(p)), "holds 2 files"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_doubtful_file_is_refused_with_what_would_decide(stitched, form):
    write, message = REFUSED[form]
    with pytest.raises(ncc.NccError, match=message):
        stitched(write(seeded(0)), fps=25)


def test_a_format_overrides_the_doubt_and_positions_name_the_columns_of_numpys_text(stitched):
    assert stitched(REFUSED["corners"][0](seeded(0)), fps=25, format="mot").settings.preset == "pixels"
    np.savetxt(text := io.StringIO(), seeded(0).select(FRAME, ID, X, pl.lit(0), Y).to_numpy(), "%15.7e")
    done = stitched(text.getvalue(), {"units": "metres"}, fps=25, columns={"frame": "1", "id": "2", "x": "3", "y": "5"})
    assert chains(done.result.links) == [["1", "2"], ["3", "4"], ["5", "6"]]


def test_untracked_rows_are_counted_and_become_no_object(stitched):
    rows = "".join(f"{name},{START + place},500,30\n" for place, name in enumerate(("-1", "", "None", "nan", "-1.0")))
    done = stitched(line("1", 0, 5).write_csv() + rows)
    assert (done.result.trajectories.height, done.inputs.sources[0].tally.refused.total()) == (1, 5)


@pytest.mark.parametrize(
    ("second", "parts"),
    [
        (line("1", 100, 105, x0=-6000), ["1", "1#2"]),
        (line("1", 5.1, 10, x0=900), ["1", "1#2"]),
        (line("1", 25, 30, x0=-1500), ["1", "1#2"]),
        (line("1", 25, 30), ["1"]),
        (line("1", 5.1, 10).with_columns(x=X + 400 * (pl.int_range(pl.len()) == 9)), ["1"]),
    ],
    ids=["returns", "jumps", "starts over", "was hidden", "one outlier"],
)
def test_an_id_is_split_where_it_cannot_be_one_object(stitched, second, parts):
    done = stitched(pl.concat([line("1", 0, 5), second]).write_csv())
    assert (done.result.trajectories["trajectory_id"].to_list(), len(done.inputs.sources[0].tally.splits)) == (
        parts,
        len(parts) - 1,
    )


def test_a_video_tracker_may_know_a_person_again_after_a_long_hole(stitched):
    text = "".join(f"{frame},1,{100 + frame % 3000},200,40,100\n" for frame in (*range(1, 30), *range(3001, 3030)))
    assert stitched(text, fps=30).result.links.height == 1


def test_cameras_that_share_an_id_are_kept_apart_unless_it_runs_on(stitched):
    def seen(camera, *times, **motion):
        return line("1", *times, **motion).with_columns(camera=pl.lit(camera))

    apart = stitched(pl.concat([seen("A", 0, 5, speed=80), seen("B", 0.1, 5, x0=900, y=30)]).write_csv())
    assert apart.result.trajectories["trajectory_id"].to_list() == ["1", "1@B"]
    assert stitched(pl.concat([seen("A", 0, 5), seen("B", 5.1, 9)]).write_csv()).result.links.height == 1


def test_recordings_on_one_time_axis_are_not_stitched_to_each_other(stitched, db, tmp_path):
    cases = pl.concat(
        [
            line("1", 0, 5).with_columns(case_id=1),
            line("1", 0, 1, y=60).with_columns(case_id=2),
            line("2", 6, 9).with_columns(case_id=2),
        ]
    )
    result = stitched(cases.write_csv()).result
    assert result.trajectories.select("trajectory_id", pl.col("first_timestamp") - START).rows() == [
        ("1/1", 0),
        ("2/1", 0),
        ("2/2", 6),
    ]
    with pytest.raises(ncc.NccError, match=r"case_id.*--recording 1"):
        ncc.load(db, tmp_path / "in")
    assert ncc.load(db, tmp_path / "in", recording="2").fragments == 2


def test_relative_milliseconds_get_a_warning_that_names_the_option(stitched, caplog):
    text = (
        pl.concat([line("a", 0, 3, rate=5), line("b", 5, 8, rate=5)])
        .with_columns(((TIME - START) * 1000).round())
        .write_csv()
    )
    stitched(text)
    assert "--time-unit ms" in caplog.text
    assert stitched(text, time_unit="ms").result.trajectories.select("first_timestamp", "last_timestamp").rows() == [
        (0, 8)
    ]


def test_units_set_a_new_streams_and_are_converted_or_refused_for_an_old_one(db, tmp_path):
    (tmp_path / "metres.csv").write_bytes(plain(seeded(0)))
    (tmp_path / "boxes.txt").write_bytes(IN_AN_IMAGE["MOTChallenge"][0](seeded(0)))
    ncc.create_stream(db, "old")
    reports = [ncc.load(db, tmp_path / "metres.csv", name) for name in ("new", "old")]
    assert "feet (converted from metres)" in reports[1].reading[1]
    assert db.sql("SELECT settings ->> 'units' FROM ncc.streams ORDER BY name") == [("metres",), ("feet",)]
    [(metres,), (feet,)] = db.sql("SELECT x[1] FROM ncc.fragments WHERE fragment_id = '1' ORDER BY stream")
    assert feet * FOOT == pytest.approx(metres)
    with pytest.raises(ncc.NccError, match="boxes in pixels"):
        ncc.load(db, tmp_path / "boxes.txt", "old", fps=25)


def test_a_levelx_recording_has_the_rate_that_its_meta_file_gives(tmp_path):
    (tmp_path / "07_tracks.csv").write_bytes(ON_THE_GROUND["inD"](seeded(0)))
    (tmp_path / "07_recordingMeta.csv").write_text("recordingId,frameRate\n7,30\n")
    assert open_source(tmp_path / "07_tracks.csv", ReadOptions()).layout.fps == 30


def test_a_ledgers_negatives_are_read_and_a_cell_in_another_unit_is_refused(tmp_path):
    rows = ["id,t,x,y", "7m,0,1 m,(2.5)", "7m,0.1,2 m,2.5-", "7m,0.2,3 m,-2.5", "7m,0.3,400 cm,-2.5"]
    (path := tmp_path / "ledger.csv").write_text("\n".join(rows))
    source = open_source(path, ReadOptions())
    [fragments] = source.fragments(ncc.Settings(units="metres"))
    assert fragments.table["fragment_id"].to_list() == ["7m"]
    assert fragments.points[1:3].tolist() == [[1, 2, 3], [-2.5] * 3]
    assert source.tally.refused == {"no usable x": 1}
