import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import SetupError
from redouble.simulators.executable.columns import parse_number
from redouble.simulators.executable.reading import OutputSource

TABLE = "Results of run 7\n# time drag lift\n0.1 1.5 2.5\n\n0.2 1.6D+01 2.6\nDone in 3 s\n"
STEPS = "step y z\n1 5 0\n2 6 0\n3 7 0\n"
FOOTERS = [
    "Elapsed 12.5 s\n",
    "Total 18 0\n",
    "\nmemory = 512\n",
    "2 warnings found\n",
    "12 iterations done in 3 s\n",
    "rank cpu wall\n0 1.5 1.6\n1 1.4 1.6\n",
    "\nstep u v\n1 50 0\n2 60 0\n",
    "\nTimes by rank\nand thread:\n0 1.5 1.6\n",
    "Timings\n1 2\n",
]


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("EeDdQ"))
def test_floats_round_trip_in_fortran_notation(value, letter):
    text = f"{value:.17e}"
    assert parse_number(text.replace("e", letter)) == value
    if len(text.partition("e")[2]) == 4:
        assert parse_number(text.replace("e", "")) == value


@pytest.mark.parametrize(
    ("source", "text", "expected"),
    [
        ({"regex": r"drag = (\S+)"}, "drag = 1\ndrag = -2.5D-03\n", -2.5e-3),
        ({"regex": r"drag = (\S+)"}, "drag = 2.5, lift = 1", 2.5),
        ({"regex": r"^\d+$"}, "starting\n42\ndone", 42),
        ({"regex": r"drag = ([-+.\deE]+)"}, "drag = 1.0D-03", 1e-3),
        ({"regex": r"drag = ([\d.]+)"}, "drag = 1.5e-07 N", 1.5e-7),
        ({"regex": r"drag = ([\d.e]+)"}, "drag = 1.5e-07 N", 1.5e-7),
        ({"regex": r"drag = ([\d.]+)"}, "drag = 1.5-107 N", 1.5e-107),
        ({"regex": r"drag = (\d+)"}, "the drag = 12.75.", 12.75),
        ({"regex": r"drag = (\d+)"}, "the drag = 12.", 12),
        ({"json_path": "a.b[1].c"}, '{"a": {"b": [0, {"c": 1.0D-03}]}}', 1e-3),
        ({"json_path": "a.b"}, '{"a.b": "2.5"}', 2.5),
        ({"json_path": "y"}, '[info] start\n{"y": 1}\n{\n "y": 2\n}\n[1] done', 2),
        ({"column": "drag"}, TABLE, 16),
        ({"column": "lift", "row": 1}, TABLE, 2.5),
        ({"column": 2, "row": -2}, TABLE, 1.5),
        ({"column": -1}, TABLE, 2.6),
        ({"column": "peak load"}, 'case,"peak load"\n"a, b",7.5\n,\n', 7.5),
        ({"column": "b"}, "a;b;\n1,5;2,5;\n", 2.5),
        ({"column": 1}, "1,5  2,5E-01 3\n", 1.5),
        ({"column": 2}, "1, 5, 2\n", 5),
        ({"column": "a"}, "a,b\n1,2\n3,\n", 3),
        ({"column": "b c"}, "a\tb c\n1\t2\n", 2),
        ({"column": "b"}, "a b\n1 2\na b\n3 4\n", 4),
        ({"regex": r"drag.*(\d+)"}, "drag is -1.25e-03", -1.25e-3),
        ({"regex": r"drag\D*([\d.]+)"}, "drag = -1.5", -1.5),
        ({"regex": r"drag.*?\s*([\d.]+) N"}, "drag = -1.5e-03 N", -1.5e-3),
        ({"regex": r"drag.*\s*([-\d.]+)"}, "drag = -12.5", -12.5),
        ({"regex": r"([\d.]+)$"}, "10,2.5", 2.5),
        ({"regex": r"drag = -([\d.]+)"}, "drag = -1.5", 1.5),
        ({"regex": r"drag = (\d+),"}, "drag = 1,5", 1),
        ({"regex": r"v = (\S+)", "before": "^Check"}, "v = 1\nv = 2\nCheck\nv = 3", 2),
        *(({"column": "y"}, STEPS + footer, 7) for footer in FOOTERS),
        ({"column": "y"}, STEPS + "Warning: step cut\n4 8 0\n", 8),
        ({"column": "y"}, STEPS + "wrote the checkpoint at 3\n4 8 0\n", 8),
        ({"column": "y"}, STEPS + "again\nq y\n1 9\n", 9),
        ({"column": "y"}, "Computing y now\nt y\n[s] [m]\n---\n1 2\n", 2),
        ({"column": "y"}, "case y\nA 1\nB 2\nElapsed: 3\n", 2),
        ({"column": "y"}, "n y state\n1 5 ok\n2 6 ok\n", 6),
        ({"column": 1}, STEPS + "\n12 warnings\n", 3),
        ({"column": 1}, "0.33 mm\n", 0.33),
        ({"column": 3}, "100\n1 steel 0.5\n2 brass 0.7\n", 0.7),
        ({"column": 2, "after": "^set A"}, "set A\n1 2\nset A\n\n1 3\n2 4\nset B\n3 5\n", 4),
    ],
)
def test_extract_finds_the_number(source, text, expected):
    assert OutputSource(**source).extract(text).values.tolist() == [expected]


@pytest.mark.parametrize(
    ("source", "text", "cause"),
    [
        ({"column": 1}, " \n", "empty"),
        ({"regex": r"drag = (\S+)"}, "lift = 1", "nothing matches"),
        ({"regex": r"drag = (\S+)"}, "drag = 1\ndrag = ******", "not a number"),
        ({"json_path": "y"}, '{"y": 1}\n{"y": 2', "not valid JSON"),
        ({"json_path": "y"}, '{"y": null}', "not a number"),
        ({"json_path": "y"}, '{"y": true}', "not a number"),
        ({"json_path": "y.z"}, '{"y": 1}', "no 'z'"),
        ({"column": "weight"}, TABLE, "no line names"),
        ({"column": 4}, TABLE, "3 columns"),
        ({"column": 1, "row": 3}, TABLE, "2 rows"),
        ({"column": 1}, "1.0 2.0\n***** 3.0\n", "not a number"),
        ({"column": "a"}, "a,b\n1,2\n#DIV/0!,3", "not a number"),
        ({"column": 2}, '1,"1,500"', "not a number"),
        ({"column": "a"}, "a b c\n1 2 3\n4 5", "2 columns"),
        ({"regex": r"drag = ([\d.]+)"}, "drag = 1\ndrag = NaN", "last value"),
        ({"regex": r"drag = ([\d.]+)"}, "drag = 1\ndrag = -0.5", "last value"),
        ({"regex": r"drag = ([\d.]+)"}, "drag = 1,234.5", "comma"),
        ({"regex": r"([\d.]+) N"}, "drag = 1,234.5 N", "comma"),
        ({"regex": r"drag.*?([\d.]+) N"}, "drag = 12,5 N", "comma"),
        ({"regex": r"([\d.]+) N"}, "1.0 N\nNaN N", "last value"),
        ({"column": "y"}, "n x y z\n\nSummary\nStack = 0 bytes.\n", "0 rows"),
        ({"column": "y"}, STEPS + "4 diverged\n", "not clear"),
        ({"column": "y"}, STEPS + "4 N/A N/A\n", "not a number"),
        ({"column": "y"}, STEPS + "Time step 2\n1 4 0\n", "not clear"),
        ({"column": "y"}, "case y\nA 1\n\nElapsed 3\n", "not clear"),
        ({"column": 1}, "0.33\n2 warnings\n", "not clear"),
        ({"column": 1, "after": "^results"}, "1 2\n", "no line matches"),
        ({"column": 1, "after": "^set A"}, "set A\n\nforces of set B\n\n1 2\n", "no rows follow"),
    ],
)
def test_a_missing_number_is_never_replaced_by_another(source, text, cause):
    with pytest.raises(ValueError, match=cause):
        OutputSource(**source).extract(text)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({}, "exactly one"),
        ({"regex": "a", "column": 1}, "exactly one"),
        ({"regex": "("}, "not valid"),
        ({"regex": "(a)(b)"}, "one group"),
        ({"column": 0}, "count from 1"),
        ({"json": "a"}, "json_path"),
        ({"column": "a", "at": 3}, "needs along"),
        ({"column": 2, "along": "t", "size": 3}, "both by name"),
        ({"column": 1, "after": "("}, "after pattern is not valid"),
    ],
)
def test_invalid_source_is_rejected(source, cause):
    with pytest.raises(SetupError, match=cause):
        OutputSource.from_table(source, "output 'y'")


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ({"column": "y", "along": "t"}, "t y\n0 0\n\f\nt y\n---\n1.5 3\n4 8\nTotal 11\n"),
        ({"column": 2, "along": 1}, "4,8\n3,6\n-1,-2\n".replace(",", ", ")),
        ({"column": "y"}, "y\n2\n4\n6\n"),
        ({"json_path": "r.y", "along": "r.t"}, '{"r": {"t": [1, 3], "y": [2, 6]}}'),
    ],
)
def test_a_whole_column_is_a_curve(source, text):
    source = OutputSource(**source, at=[1, 2, 3])
    assert source.extract(text, source.build_curve("y")).values.tolist() == [2, 4, 6]


def test_two_sweeps_are_not_one_curve():
    source = OutputSource(column="y", along="t", at=[1, 2])
    with pytest.raises(ValueError, match="not one curve"):
        source.extract("t y\n1 1\n2 2\nt y\n1 5\n2 6\n", source.build_curve("y"))


def test_invalid_cell_affects_only_adjacent_entries():
    source = OutputSource(column="y", along="t", at=[1, 1.5, 3])
    parsed = source.extract("t y\n1 5\n2 ****\n3 7\n", source.build_curve("y"))
    assert str(parsed.values.tolist()) == "[5.0, nan, 7.0]"
    assert "line 3" in parsed.error


@pytest.mark.parametrize("number_format", ["%.4f", "%14.6E"])
@pytest.mark.parametrize(
    ("source", "line"), [({"column": 2}, "3 %s\n"), ({"regex": r"drag =\s*(\S+)"}, "drag = %s\n")]
)
def test_a_file_that_ends_inside_a_number_has_no_output(source, line, number_format):
    text = "".join(line % (number_format % value) for value in (702.25, 711.123456, 717.816))
    assert OutputSource(**source).extract(text[:-1]).values.tolist() == [717.816]
    for end in range(text.rindex(" ") + 2, len(text) - 1):
        with pytest.raises(ValueError, match=r"is truncated|is not a number"):
            OutputSource(**source).extract(text[:end])


def test_a_round_last_value_is_truncated_only_at_a_block_boundary():
    text = "1 702.25318\n2 711.12346\n3 71"
    assert OutputSource(column=2).extract(text).values.tolist() == [71]
    with pytest.raises(ValueError, match="is truncated"):
        OutputSource(column=2).extract(text.rjust(4096))
