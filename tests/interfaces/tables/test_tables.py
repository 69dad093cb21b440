import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adanrg.interfaces.tables.table import read_columns
from adanrg.solver import InputError

EXPECTED = [[-1.5, 0], [0.25, 0.125], [1, 1e-100]]


@pytest.mark.parametrize(
    "text",
    [
        "# e dos\n-1.5 0\n\n0.25 0.125 ! peak\n1 1e-100\n",
        "Density of states\nenergy,dos\n-1.5,0\n0.25,0.125\n1,1E-100",
        "-1.5, 0\n0.25, 0.125\n1., 1e-100\n",
        "e;dos\n-1,5;0\n;\n0,25;0,125\n1;1e-100;\n",
        "-1,5\t0\n0,25\t0,125\n1\t1e-100\n",
        "-1,5  0\n0,25  0,125\n1  1e-100\n",
        '"e","dos"\n"-1,5","0"\n"0,25","0,125"\n"1","1e-100"\n',
        "Run 12\n3\n-1.5 0\n0.25\t0.125\n1  1*^-100\n",
        "% e dos\n,-1.5,0\n,0.25,0.125\n,1,1e-100\n",
        'e,dos,note\n"-1,5",0,edge\n"0,25","0,125"\n1,1e-100,"top, rough"\n',
        "| e | dos |\n|---|---|\n| -1.5 | 0 |\n| 0.25 | 0.125 |\n| 1 | 1e-100 |\n",
        "-1.5E+00-0.0E+00\n 2.5E-01 1.25-001\n 1.0E+00 1.0-100\n",
        '"-1.5","0",""\n"","",""\n"0.25","0.125",""\n"1","1e-100",""\n',
        " -1.5D+00 0.0D0\n 2.5d-1 .125\n 1.0 1.0-100\n",
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(tmp_path, text):
    (tmp_path / "dos").write_text(text)
    np.testing.assert_array_equal(read_columns(tmp_path / "dos"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1 NaN\n", "line 2: 'NaN'"),
        ("**** 1\n1 1\n", r"line 1: '\*+'"),
        ("0 1\n1 1\n2\n", "line 3: 1 columns, not 2"),
        ("0 1\ne dos\n1 1\n", "line 2: 'e'"),
        ("e dos\n", "no rows"),
        ("e,dos\nn/a,0\n1,1\n", "line 2: 'n/a'"),
        ("e,dos\n(1.0),0\n1,1\n", "line 2"),
        ("e,dos\n,0\n1,1\n", "line 2: ''"),
        ("about -1.5,0\n0,1\n1,1\n", "line 1"),
        ("e,dos\n0,\n1,1\n2,1\n", "line 2: 1 columns"),
        ("e,dos,phi\n0,1,NaN\n1,1,NaN\n", "line 2: 'NaN'"),
        ("0;1\n#####;1\n1;1\n", "line 2"),
        ("0 1e999\n1 1\n", "line 1"),
        ("0.5\t1,250\n1.5\t2.5\n", "line 1: '1,250' may be a fraction or thousands"),
        ("".join(f"{i} 1.50e-08\n" for i in range(20))[:-2], "line 20: the file is cut off"),
        ("0,1\n#DIV/0!,0\n1,1\n", "line 2: '#DIV/0'"),
    ],
)
def test_a_damaged_table_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "dos").write_text(text)
    with pytest.raises(InputError, match=message):
        read_columns(tmp_path / "dos")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32"])
def test_an_encoding_is_not_guessed(tmp_path, encoding):
    (tmp_path / "dos").write_text("0 1\n1 1\n", encoding=encoding)
    with pytest.raises(InputError, match="not a text file in UTF-8"):
        read_columns(tmp_path / "dos")


def test_damage_far_down_a_long_table_is_found(tmp_path):
    rows = [f"{i}.0D0 1.0-100\n" for i in range(45_000)]
    (tmp_path / "dos").write_text("# title\n\n" + "".join(rows))
    np.testing.assert_array_equal(read_columns(tmp_path / "dos")[:, 0], np.arange(45_000))
    rows[40_100] = "1.0 1.0 1.0\n"
    (tmp_path / "dos").write_text("# title\n\n" + "".join(rows))
    with pytest.raises(InputError, match="line 40103: 3 columns"):
        read_columns(tmp_path / "dos")


@given(st.one_of(st.binary(max_size=60), st.text('01-+.,;eD \t\n"#', max_size=60).map(str.encode)))
def test_any_bytes_give_numbers_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("fuzz") / "dos"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert read_columns(path).ndim == 2
