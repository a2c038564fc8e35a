import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import normal
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxpsd import Radar, read

EXPECTED = [1.5 - 2j, -300 + 0.25j, 0.5j, 7]


def parse(content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "beam.CSV")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path).values


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n-300,0.25\n0,0.5\n7,0",
        "Q (V), I (V)\n-2, 1.5\n0.25, -300\n0.5, 0\n0, 7\n",
        "Gate 60, 12° up\n\nI;Q;\n1,5;-2;\n\n-3E+002;,25;\n0;0,5;\n7;0;\n",
        '"1,5","-2"\n"-300","0,25"\n"0","0,5"\n"7","0"\n',
        "# re im\n  1,5   −2\n -300  0,25\n 0 0,5\n 7 0\n",
        "2024\nI\tQ\n1.5\t-2\n-3d2\t.25\n0\t5e-001\n7.\t+0\n",
        "time,I,Q\n0,1.5,-2\n0.1,-300,0.25\n0.2,0,0.5\n0.3,7,0\n",
        "note,Q,I\na,-2,1.5\nb,0.25,-300\n,0.5,0\nd,0,7\n",
        'note,Q,I\n"two\nlines",-2,1.5\n"b",0.25,-300\n,0.5,0\nd,0,７\n',
        "iq\n1.5-2i\n-3e+002+0.25i\n0.5i\n7\n",
        "(1.5-2j)\n(-300+0.25j)\n0.5j\n(7+0j)\n",
        "1,5 - 2i\n-300 + 0,25i\n0 + 0,5i\n7 + -0i\n",
        ",iq\n0,(1.5-2j)\n1,(-300+0.25j)\n2,0.5j\n3,(7+0j)\n",
    ],
)
def test_spellings(text):
    np.testing.assert_array_equal(parse(text), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,x\n5,6\n7,8\n", "line 2"),
        ("1,2x\n3,4\n5,6\n7,8\n9,1\n", "line 1"),
        ("I,Q\nca. 1,2\n3,4\n5,6\n7,8\n9,1\n", "line 2"),
        ("1;2\n3;4\n#DIV/0!;6\n7;8\n9;1\n", "line 3"),
        ("1,2\n3,4\n5,6\n7,8\n9", "line 5"),
        ("1,5,2,5\n" * 4, "4 real columns.*semicolons"),
        ("1.5\n2.5\n3.5\n4.5\n", "1 real column"),
        ("1.234;5,6\n" * 4, "ambiguous"),
        ("amplitude,phase\n" + "1,2\n" * 4, "must be I and Q"),
        ("n,I,Q\n0,1,1\n1,1,1\n3,1,1\n4,1,1\n", "staggered"),
        ("I,Q\n", "no line"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


@settings(max_examples=200)
@given(
    st.integers(0, 999),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "i", "j"]),
    st.booleans(),
    st.sampled_from(["", "I{0}Q\n", "Messung Nr. 3, 20°\n\nreal{0}imag\n", "\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([1e-120, 1, 1e9]),
)
def test_round_trip(seed, separator, commas, top, newline, encoding, scale):
    iq, joined = scale * normal(seed, 6), separator in "ij"
    lines = [
        f"{z.real!r}{z.imag:+}{separator}" if joined else f"{z.real!r}{separator}{z.imag!r}"
        for z in iq.tolist()
    ]
    body = "\n".join(lines).replace(".", "," if commas and "," not in separator else ".")
    text = top.format("/" if joined else separator) + body
    np.testing.assert_array_equal(parse(text.replace("\n", newline).encode(encoding)), iq)


@settings(max_examples=500)
@given(st.text('0123456789.,;+-eij"( )\t\n\n\n#', max_size=60) | st.binary(max_size=60))
def test_fuzz_gives_samples_or_a_clear_error(content):
    try:
        assert parse(content).ndim == 1
    except ValueError as error:
        assert str(error).startswith("cannot read")
        assert isinstance(content, bytes) or "damaged" not in str(error)


def recording(text, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_text(text, encoding="utf-8")
        return read(Path(folder, "a.csv"), **options)


@pytest.mark.parametrize(
    "top",
    [
        "Q,I\nV,V\n",
        "Q,I\n-,-\n",
        "Run 4\nQ,I\n[mV],[mV]\n",
        "# Q,I\n# (V),(V)\n",
        "I, Q test\nQ,I\n",
    ],
)
def test_a_row_of_units_does_not_hide_the_header(top):
    np.testing.assert_array_equal(parse(top + "1,2\n" * 4), [2 + 1j] * 4)


@pytest.mark.parametrize("top", ["I,Q\ndB,deg\n", "power,phase\nmW,rad\n", "a (dBm),b (°)\n"])
def test_power_with_phase_is_refused(top):
    with pytest.raises(ValueError, match="must be I and Q"):
        parse(top + "1,2\n" * 4)


@pytest.mark.parametrize("top", ["", "I;Q\n"])
@pytest.mark.parametrize("hole", ["NA;NA", "n/a;n/a", "1;", ";2", "#N/A;#N/A", "NaN;NaN"])
@pytest.mark.parametrize("at", [0, 2, 4])
def test_a_missing_cell_is_a_missing_pulse(top, hole, at):
    rows = ["1,5;2"] * 4
    rows.insert(at, hole)
    assert np.isnan(parse(top + "\n".join(rows))).tolist() == [i == at for i in range(5)]


def test_a_row_of_empty_cells_is_one_too_unless_the_rows_are_numbered():
    with pytest.warns(UserWarning, match="line 3 has only empty cells"):
        assert np.isnan(parse("I,Q\n1,2\n,\n1,2\n1,2\n,\n")).tolist() == [0, 1, 0, 0]
    assert np.isnan(parse("n,I,Q\n0,1,2\n,,\n1,,\n2,1,2\n3,1,2\n")).tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
def test_columns_make_gates_and_elements(order, joined):
    iq = normal(0, 3, 2, 5)
    rows = [
        f"{g + 7},{0.5 * g},{m},{t / 1000},"
        + (f"{iq[g, m, t]}" if joined else f"{iq[g, m, t].real},{iq[g, m, t].imag}")
        for g, m, t in np.indices(iq.shape).reshape(3, -1, order=order).T
    ]
    top = "gate,range (km),channel,time," + ("iq" if joined else "I,Q")
    found = recording("\n".join([top, *rows]))
    np.testing.assert_array_equal(found, iq)
    assert found.dims == ("gate", "element", "pulse") and "prt = 0.001" in found.attrs["radar"]
    assert found.gate.values.tolist() == [7, 8, 9] and found["range"][2] == 1000
    with pytest.raises(ValueError, match="as many rows as the others, got 4 to 5"):
        recording("\n".join([top, *rows[1:]]))


@pytest.mark.parametrize(
    ("top", "time"),
    [
        ("time;I;Q", lambda t: f"{t:.4f}".replace(".", ",")),
        ("time_ms;I;Q", lambda t: f"{1000 * t:g}"),
        ("t;I;Q\nµs;V;V", lambda t: f"{1e6 * t:.0f}"),
        ("Time (s);I;Q", lambda t: f"{1.7e9 + t:.6f}"),
        ("timestamp;I;Q", lambda t: f"2024-06-01T12:00:{t:09.6f}Z"),
        ("time;I;Q", lambda t: f"2024-06-01 12:00:{t:07.4f}+02:00".replace(".", ",")),
        ("", lambda t: f"2024-06-01T12:00:{t:09.6f}"),
    ],
)
def test_a_time_column_gives_the_pulse_interval(top, time):
    found = recording("\n".join([top, *(f"{time(4e-4 * k)};1;2" for k in range(16))]))
    assert found.shape == (16,) and tomllib.loads(found.radar)["prt"] == pytest.approx(4e-4, 1e-4)


def test_times_are_held_against_the_radar():
    def timed(times, digits, prt=None):
        radar = prt and Radar(wavelength=0.1, prt=prt)
        return recording(
            "time,I,Q\n" + "".join(f"{t:.{digits}f},1,2\n" for t in times), radar=radar
        )

    staggered, rounded = np.cumsum([0, *[1e-3, 1.5e-3] * 8]), np.arange(64) / 2345
    assert tomllib.loads(timed(staggered, 6).radar)["prt"] == [1e-3, 1.5e-3] * 8
    assert "radar" not in timed(rounded, 4).attrs and timed(rounded, 4, 1 / 2345).size == 64
    assert "radar" not in timed(range(8), 0).attrs
    with pytest.warns(UserWarning, match=r"column 1 \(time\) has pulses 0.001 s apart"):
        timed(np.arange(8) / 1000, 3, 2e-3)
    with pytest.raises(ValueError, match="Mark dropped pulses"):
        timed(np.delete(np.arange(500), 250) / 1000, 3, 1e-3)
    with pytest.raises(ValueError, match="runs backwards at line 4"):
        timed([0.1, 0.2, 0.15, 0.3], 2)
