import pytest
from hypothesis import given
from hypothesis import strategies as st

from paropt import InputError
from paropt.text.decoding import decode, read_text

lines = st.lists(st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1))


@given(lines, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]), st.booleans())
def test_marked_text_comes_back(lines, encoding, windows):
    assert decode(("\r\n" if windows else "\n").join(lines).encode(encoding)) == "\n".join(lines)


@given(st.binary())
def test_any_bytes_become_text_with_one_kind_of_line_end(data):
    assert b"\r" not in decode(data).encode()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
def test_unmarked_text(encoding):
    assert decode("coût = 5 €\r\n".encode(encoding)) == "coût = 5 €\n"


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="absent cannot be read"):
        read_text(tmp_path / "absent")
