import gzip
import json
from datetime import UTC, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from ncc_pipeline.formats.assembly import regrouping
from ncc_pipeline.formats.cells import tables, values
from ncc_pipeline.formats.reading import ReadOptions, open_source, read_labels
from ncc_pipeline.formats.standards import i24
from ncc_pipeline.fragments import Fragments
from tests.support import START, line, rows_of, traffic

POINTS = pl.concat([line("a", 0, 2, x0=1200.25), line("é 2", 3, 5, x0=1200.25)])
CSV = POINTS.write_csv()
DOCUMENTS = [{"_id": name, "timestamp": t, "x_position": x, "y_position": y} for name, t, x, y in rows_of(POINTS)]
ISO = POINTS.with_columns(pl.col("timestamp").map_elements(lambda t: datetime.fromtimestamp(t, UTC).isoformat(), str))
MILLISECONDS = POINTS.with_columns((pl.col("timestamp") * 1000).round().cast(pl.Int64))

SAME_POINTS = {
    "plain": CSV.encode(),
    "gzipped": gzip.compress(CSV.encode()),
    "byte-order mark and CRLF": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": POINTS.write_csv(separator="\t").encode("utf-16"),
    "semicolons and decimal commas": POINTS.write_csv(separator=";").replace(".", ",").encode(),
    "decimal commas in one column": POINTS.with_columns(pl.col("x").cast(pl.String).str.replace(r"\.", ","))
    .write_csv(separator=";")
    .encode(),
    "a spreadsheet's error for an id": (CSV + f"#DIV/0!,{START},1,1").encode(),
    "title and blank rows": ("Site 4, June\n\n" + CSV.replace("\na,", "\n,,,\n\na,")).encode(),
    "thousands points": MILLISECONDS.with_columns(pl.col("timestamp").map_elements("{:_}".format, str))
    .write_csv(separator=";")
    .replace(".", ",")
    .replace("_", ".")
    .encode(),
    "units twice, and a total": (CSV.replace("x,y\n", "x [ft],y [ft]\n,,ft,ft\n") + "Total,99,99,99").encode(),
    "other names": CSV.replace("fragment_id,timestamp,x,y", "Track ID, TIME (s), X [ft], Y [ft]").encode(),
    "shuffled": POINTS.sample(fraction=1, shuffle=True, seed=0).write_csv().encode(),
    "milliseconds": MILLISECONDS.write_csv().encode(),
    "ISO 8601": ISO.write_csv().encode(),
    "JSON array": json.dumps(DOCUMENTS, indent=1).encode(),
    "JSON Lines, gzipped": gzip.compress("\n".join(map(json.dumps, DOCUMENTS)).encode()),
    "MongoDB ids": json.dumps([each | {"_id": {"$oid": each["_id"]}} for each in DOCUMENTS]).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "no suffix"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = open_source(path, ReadOptions(**options))
        parts = list(source.fragments(ncc.Settings(**source.settings_with({}))))
        found = pl.concat(part.to_points() for part in parts).sort("fragment_id", "timestamp")
        return found, pl.concat(part.table for part in parts).sort("fragment_id")

    return read


@pytest.mark.parametrize("form", SAME_POINTS)
@pytest.mark.parametrize("tiny_batches", [False, True])
def test_every_form_gives_the_same_points(read, form, tiny_batches, monkeypatch):
    if tiny_batches:
        for module, name in ((tables, "_BLOCK"), (regrouping, "BATCH_ROWS"), (i24, "_BLOCK"), (i24, "_BATCH_POINTS")):
            monkeypatch.setattr(module, name, 17)
    assert_frame_equal(read(SAME_POINTS[form])[0], POINTS, check_exact=True)


def test_parquet_with_datetimes(read, tmp_path):
    MILLISECONDS.cast({"timestamp": pl.Datetime("ms", "America/Chicago")}).write_parquet(tmp_path / "points")
    assert_frame_equal(read((tmp_path / "points").read_bytes())[0], POINTS, check_exact=True)


def test_a_code_page_is_asked_for_and_not_guessed(read):
    with pytest.raises(ncc.NccError, match="--encoding cp1252"):
        read(CSV.encode("cp1252"))
    assert_frame_equal(read(CSV.encode("cp1252"), encoding="cp1252")[0], POINTS)


def test_mapped_columns_and_frames(read):
    found, _ = read(
        "Car,Step,Along,Across\n7,0,1,2\n7,1,3,2\n",
        fps=4,
        columns={"id": "car", "frame": "Step", "x": "Along", "y": "Across"},
    )
    assert found.rows() == [("7", 0, 1, 2), ("7", 0.25, 3, 2)]


def test_ids_stay_text(read):
    found, _ = read("id,t,x,y\n9007199254740993,0,0,0\n007,0,0,0\nNA,0,0,0\n")
    assert found["fragment_id"].to_list() == ["007", "9007199254740993", "NA"]


def test_i24_attributes(read):
    extras = {"length": [15, 16, 30], "width": 6, "detection_confidence": [0.9], "coarse_vehicle_class": 2}
    _, table = read(json.dumps([DOCUMENTS[0] | extras | {"direction": -1, "last_timestamp": 0}, DOCUMENTS[1]]))
    assert table.select("last_timestamp", "length", "width", "confidence", "object_class", "direction").rows() == [
        (START + 2, 16, 6, 0.9, "2", -1),
        (START + 5, None, None, None, None, None),
    ]


@pytest.mark.parametrize("header", [True, False])
def test_ngsim_runs_along_local_y_and_reuses_ids(read, header):
    names = "Vehicle_ID,Frame_ID,Total_Frames,Global_Time,Local_X,Local_Y,Global_X,Global_Y,v_Length,v_Width"
    names += ",v_Class,v_Vel,v_Acc,Lane_ID,Preceding,Following,Space_Headway,Time_Headway\n"
    rows = "".join(
        f"  7  {frame} 2 {1118846980000 + 100 * frame} 16.5 {frame % 100} 0 0 14.5 4.9 2 40 0 2 0 0 0 0\n"
        for frame in (1, 2, 9001, 9002)
    )
    found, table = read(names + "\n".join(",".join(row.split()) for row in rows.splitlines()) if header else rows)
    assert found.row(0) == ("7", 1118846980.1, 1, 16.5)
    assert table.select("fragment_id", "length").rows() == [("7", 14.5), ("7#2", 14.5)]


@pytest.mark.parametrize("rest", ["", ",0.9", ",1,-1,-1,-1"])
def test_motchallenge_text_takes_its_rate_from_seqinfo(read, tmp_path, rest):
    text = f"1,27.0,100,200,40,80{rest}\n3,27.0,104,200,40,80{rest}\n"
    with pytest.raises(ncc.NccError, match=r"seqinfo\.ini beside it or --fps"):
        read(text)
    (tmp_path / "seqinfo.ini").write_text("[Sequence]\nframeRate=25\n")
    assert read(text)[0].rows() == [("27", 0.04, 120, 240), ("27", 0.12, 124, 240)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("id,t,x,y\n", "has no rows"),
        (b"PK\x03\x04....", "workbook"),
        (gzip.compress(CSV.encode())[:-30], "cut short"),
        (b"PAR1 and no more", "cannot be read"),
        ("id,t,east,y\n1,2,3,4\n", "no column for x"),
        ("id,frame,x,y\n1,2,3,4\n", "--fps"),
        ('id,t,x,y\n1,2,"3,400",4\n', "decimals or thousands"),
        ("id;t;x;y\n1;2;3,5;4\n1;3;4.5;4\n", "both as 3,5 and as 4.5"),
        ("id,t,x,y\n1,01/02/2024 10:00,3,4\n", "with the day or with the month.*--time-format"),
        ("id,t,x,y\n1,noon,3,4\n", "no usable time.*line 2"),
        ("id,t,x,y\n1,45355.270833,3,4\n1,45355.270845,60,4\n", "spreadsheet's day numbers"),
        ("id,Global_Time,x,y\n1,1118846980.2,3,4\n1,1118846980.3,9,4\n", "if it holds seconds"),
        ("// June\n" + json.dumps(DOCUMENTS), "the JSON breaks at line 1"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ncc.NccError, match=message):
        read(content)


def test_labels_may_be_empty_but_not_contradictory(tmp_path):
    path = tmp_path / "labels.csv"
    path.write_text("fragment_id,object_id\n1,5.0\n2,\n")
    assert read_labels(path).select("fragment_id", "object_id").rows() == [("1", "5"), ("2", None)]
    for rows, message in (("1,5\n1,6\n", "more than one label"), (",5\n", "no labels")):
        path.write_text("fragment_id,object_id\n" + rows)
        with pytest.raises(ncc.NccError, match=message):
            read_labels(path)


def test_a_load_accounts_for_every_row(db, tmp_path):
    extra = ["a,-1,0,0", "a,1700000002.1,oops,6", ",1700000000,0,0", "a,1700000002100,1326.25,6", CSV.splitlines()[1]]
    (tmp_path / "rough.csv").write_text(CSV + "\n".join(extra))
    report = ncc.load(db, tmp_path / "rough.csv")
    assert (report.read, report.stored, report.repaired, report.refused) == (47, 42, 2, 3)
    assert "1 rows with timestamp -1 (first: line 44: '-1')" in report.refusals
    assert db.value("SELECT sum(points) FROM ncc.fragments") == 43


def test_a_truncated_file_names_where_it_broke_and_the_mended_one_completes_the_load(db, tmp_path):
    path, text = tmp_path / "fragments.json", "[\n" + ",\n".join(map(json.dumps, DOCUMENTS)) + "\n]"
    path.write_text(text[:-50])
    with pytest.raises(ncc.NccError, match=r"line 3, .* after 1 whole fragments"):
        ncc.load(db, path)
    path.write_text(text)
    report = ncc.load(db, path)
    assert (report.unchanged, report.stored) == (21, 21)


def test_an_id_in_full_width_digits_is_the_same_number():
    assert values.ids(pl.Series(["\uff17\uff0e\uff10", "7"]), from_text=True).to_list() == ["7", "7"]


@pytest.mark.parametrize("most_carried", [0, 10**6], ids=["through the disk", "in memory"])
@pytest.mark.parametrize("order", ["fragment_id", "timestamp", "y"])
def test_a_file_in_any_order_gives_the_same_fragments_in_batches(tmp_path, monkeypatch, order, most_carried):
    points = traffic(24, 200).points.with_columns(length=pl.col("x") % 7, object_class=(pl.col("x") // 300).cast(str))
    points.sort(order).write_parquet(tmp_path / "in.parquet")
    for module in (tables, regrouping):
        monkeypatch.setattr(module, "BATCH_ROWS", 1000)
    monkeypatch.setattr(regrouping, "_MOST_CARRIED", most_carried)
    batches = list(open_source(tmp_path / "in.parquet", ReadOptions()).fragments(ncc.Settings()))
    whole = Fragments.concatenated(batches)
    expected = points.group_by("fragment_id").agg(pl.median("length"), pl.col("object_class").mode().min())
    assert len(batches) > 1
    assert sorted(whole.table.select(expected.columns).rows()) == sorted(expected.rows())
    assert (
        whole.to_points()
        .sort("fragment_id", maintain_order=True)
        .equals(points[:, :4].sort("fragment_id", "timestamp"))
    )
