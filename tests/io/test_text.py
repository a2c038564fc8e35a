import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import normal

from cvxpsd import read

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
        "Gate 60, 12° up\n\nI;Q;\n1,5;-2;\n;;\n-3E+002;,25;\n0;0,5;\n7;0;\n",
        '"1,5","-2"\n"-300","0,25"\n"0","0,5"\n"7","0"\n',
        "# re im\n  1,5   −2\n -300  0,25\n 0 0,5\n 7 0\n",
        "2024\nI\tQ\n1.5\t-2\n-3d2\t.25\n0\t5e-001\n7.\t+0\n",
        "time,I,Q\n0,1.5,-2\n0.1,-300,0.25\n0.2,0,0.5\n0.3,7,0\n",
        "note,Q,I\na,-2,1.5\nb,0.25,-300\n,0.5,0\nd,0,7\n",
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
        ("I,Q\n,2\n3,4\n5,6\n7,8\n9,1\n", "line 2"),
        ("I,Q\nca. 1,2\n3,4\n5,6\n7,8\n9,1\n", "line 2"),
        ("1;2\n3;4\n#DIV/0!;6\n7;8\n9;1\n", "line 3"),
        ("1,2\n3,4\n5,6\n7,8\n9", "line 5"),
        ("1,5,2,5\n" * 4, "4 real columns.*semicolons"),
        ("1.5\n2.5\n3.5\n4.5\n", "1 real column"),
        ("1.234;5,6\n" * 4, "ambiguous"),
        ("amplitude,phase\n" + "1,2\n" * 4, "must be I and Q"),
        ("time,I,Q\n0,1,1\n1,1,1\n3,1,1\n4,1,1\n", "staggered"),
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
