import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from codesign.errors import InputError
from codesign.formats.csv_tables import parse_csv, parse_time_csv
from codesign.formats.tables import read_table, table_file
from codesign.space.domain import Domain
from codesign.space.grid import Grid

CLEAN = "x,température\n0.0,1.5\n0.25,-2.0\n1.0,1e3\n"
TABLE = {"axes": [[0.0, 0.25, 1.0]], "values": [1.5, -2.0, 1000.0]}
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        SEMICOLONS.encode(),
        SEMICOLONS.replace(".", ",").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", "  ").encode(),
        ("Rod, run 3\n\n" + CLEAN.replace("\n", "\n,\n") + "\n\n").encode(),
        ("2026 rod run\n" + CLEAN).encode(),
        b'x,u\n"0,0","1,5"\n"0,25","-2"\n"1","1000"\n',
        b"u,X (m)\n1.5,0\n-2,0.25\n1000,1\n",
        b"temperature,position\n1.5,0\n-2,0.25\n1000,1\n",
        b"T [K];Distance from inlet (m)\n1,5;0\n-2;0,25\n1000;1\n",
        b"temperature,position\nK,m\n1.5,0\n-2,0.25\n1000,1\n",
        b'x,u,note\n0,1.5,"two\nlines"\n0.25,-2,\n1,1000,\n',
        b"u,depth\n1.5,0\n-2,0.25\n1000,1\n",
        b'x,u,probe\n0,1.5,\n0.25,-2,"loose; redone, twice"\n1,1000,new\n',
        b"Notes,x,u\n3,0,1.5\nok,0.25,-2\n,1,1000\n",
        b"0,1.5,inlet\n0.25,-2,\n1,1000,outlet, cold\n",
        b'x,u\n0,1.5\n0.25,-2\n1,"1,000.0"\n',
        b"x,u\n0,1.5\n0.25,-2\n1,1,000.00\n",
        b"x;u\n0;1,5\n0,25;-2\n1;1.000,0\n",
        "x;u\n0;1,5\n0,25;-2\n1;1\N{NARROW NO-BREAK SPACE}000\n".encode(),
        b"x\tu\n0\t1.5\n0.25\t-2\n1\t1'000.0\n",
        b"1.0,1000,\n0,1.5,\n0.25,-2,\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_table(tmp_path / "a.csv") == TABLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0;1,234\n1;2,500\n", "line 1: the comma in '1,234' may mark thousands"),
        ("0;1,5\n0.5;2\n", "Use one decimal mark"),
        ("0,5\n1,5\n", "two columns, or one with a decimal comma"),
        ("x,u\n0,0,1,5\n0,5,2,5\n", "line 2 has 4 numbers but the header has 2"),
        ("x,u\n0.0,\n0.5,\n1.0,\n", "line 2 has 1 numbers but the header has 2"),
        ("x,u\nabout 0,1.0\n0.5,1\n1,2\n", "line 2: 'about 0' is not a plain number"),
        ("x,u\n#DIV/0!,1.0\n0.5,1\n1,2\n", "line 2: '#DIV/0!' is not a plain number"),
        ("nan\n0.5\n1\n", "line 1: 'nan' is not a plain number"),
        ("x,u\n0,1.0\n0.5,nan\n1,2\n", "line 3: 'nan' is not a plain number"),
        ("x,u\n0,nan\n0.5,1\n1,2\n", "line 2: 'nan' is not a plain number"),
        ("x,u\n0,1.0\n0.5,\n1,2\n", "line 3 has 1 numbers"),
        ("x,u\n0,1.0\n0,2.0\n", "coordinates repeat"),
        ("a,b\n0.2,0\n0.9,0.3\n0.5,0.5\n", "second column looks like the position"),
        ("0.1,0\n0.2,0.25\n0.7,0.5\n0.9,0.75\n", "second column looks like the position"),
        ("x,u\n0.0,1 K\n0.5,2 K\n1.0,3 K\n", "line 2: '1 K' is not a plain number"),
        ("x,y,u\n0.0,0.0,n/a\n0.5,1.0,n/a\n", "'n/a' is not a plain number"),
        ("0;1,030.25\n1;1.030,25\n", "both commas and points"),
        ("x,u\n", "at least two rows"),
    ],
)
def test_ambiguous_or_broken_files_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_csv(text)


@given(
    st.dictionaries(st.floats(-1e6, 1e6), st.floats(-1e9, 1e9), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["", "A title\n\n", "# note\n"]),
)
def test_any_table_survives_any_dialect(points, dialect, title):
    delimiter, mark = dialect
    rows = [f"{x:.17e}{delimiter}{value:.17e}".replace(".", mark) for x, value in points.items()]
    table = parse_csv(title + "\n".join([f"x{delimiter}u", *rows]))
    assert table == {"axes": [sorted(points)], "values": [points[x] for x in sorted(points)]}


@given(st.text('0123456789,;.\t\n "-ex#', max_size=40) | st.text(max_size=40))
def test_any_text_gives_finite_numbers_or_a_message(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_csv(text)["values"]).all()


@pytest.mark.parametrize("with_axes", [True, False])
def test_2d_files_are_interpolated_onto_the_grid(tmp_path, with_axes):
    x, y = np.linspace(0, 1, 3), np.linspace(0, 2, 5)
    table = {"values": (x[:, None] * y + 3 * y).tolist()} | ({"axes": [x.tolist(), y.tolist()]} if with_axes else {})
    suffix, content = table_file(table)
    (tmp_path / f"a{suffix}").write_bytes(content)
    domain = Domain(Grid([1.0, 2.0], [6, 8]), "neumann")
    torch.testing.assert_close(domain.field(f"a{suffix}"), domain.field("x * y + 3 * y"))


def test_a_table_that_does_not_cover_the_domain_is_refused():
    with pytest.raises(InputError, match=r"covers \[0, 1\] but is needed on \[0, 5\]"):
        Domain(Grid(5.0, 20), "neumann").field(TABLE)


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="must be a real array"):
        read_table(tmp_path / "a.npy")


RECIPE = "0,100.0\n150,130.0\n330,130.0\n"


@pytest.mark.parametrize(
    "header", ["time_s,temperature_C", "t,T", "Time (min),x", "elapsed time,value", "Dauer [s],Wert", "t_ms,level"]
)
def test_a_table_over_time_is_a_signal_and_never_a_profile(header):
    assert parse_time_csv(f"{header}\n{RECIPE}", "recipe") == {"times": [0, 150, 330], "values": [100, 130, 130]}
    with pytest.raises(InputError, match=r"table over time.*problem\.signals"):
        parse_csv(f"{header}\n{RECIPE}")


@pytest.mark.parametrize(
    "header", ["x,t", "x,time", "s,T", "T (K),k", "time constant,x", "r,residence time (s)", "t,x"]
)
def test_a_value_that_is_a_time_or_looks_like_one_leaves_a_profile_alone(header):
    assert "axes" in parse_csv(f"{header}\n0,1.0\n1,2.0\n2,3.0\n")


def test_a_time_among_the_coordinates_is_refused():
    with pytest.raises(InputError, match="'time' makes it a table over time"):
        parse_csv("x,time,value\n0,0,1.0\n0,1,2.0\n1,0,3.0\n1,1,4.0\n")


def test_a_signal_takes_its_own_column_of_a_log():
    log = "air (C);time;wafer\n20,5;0;1\n21,5;10;0\n"
    assert parse_time_csv(log, "air") == {"times": [0, 10], "values": [20.5, 21.5]}
    for text, message in (
        (log, "Head just one of them 'lamp'"),
        (CLEAN, "is a position"),
        ("1.0\n2.0\n", "one column"),
    ):
        with pytest.raises(InputError, match=message):
            parse_time_csv(text, "lamp")
