import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paropt import InputError
from paropt.errors import EvaluationError
from paropt.simulation.template import FileTemplate, Template

finite = st.floats(allow_nan=False, allow_infinity=False)
no_braces = st.binary(max_size=30).map(lambda data: data.replace(b"{", b"").replace(b"\0", b""))


def fill(text, **values):
    return Template(text, "input").fill(values)


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("{{x}}", 0.1 + 0.2, "0.30000000000000004"),
        ("{{x}}", 3, "3"),
        ("{{x}}", 8.248211337110985e-05, "8.248211337110985e-5"),
        ("{{x}}", -8.248211337110986e-05, "-8.24821133711099e-5"),
        ("{{x}}", 0.00012345678901234567, "1.234567890123457e-4"),
        ("{{x}}", -0.12345678901234566, "-0.12345678901234566"),
        ("{{x}}", 1.0000000000000002e16, "10000000000000002.0"),
        ("{{x}}", 1.7976931348623157e308, "1.7976931348623e+308"),
        ("{{x}}|{{x:<8}}|", "steel", "steel|steel   |"),
        ("{{ x }}|{{\xa0x\t}}", 3, "3|3"),
        ("{{x:12.5E}}|", 1500.0, " 1.50000E+03|"),
        ("{{ x:<6.2f }}|", 2, "2.00  |"),
        ("{{x:5d}}{{x:03d}}", 7.0, "    7007"),
        ("{{{x}}*2}", 1.5, "{1.5*2}"),
        ('{"a":{"b":{{x}}}}', 1.5, '{"a":{"b":1.5}}'),
        ("{{1, 2}, {a, b}} {{a, b}} {{}} {x}", 1, "{{1, 2}, {a, b}} {{a, b}} {{}} {x}"),
        ('{{"{{"}}x}} {{x}}', 1, "{{x}} 1"),
    ],
)
def test_filling(text, value, expected):
    assert fill(text, x=value) == expected


@given(finite, no_braces, no_braces)
def test_a_float_fits_twenty_characters_and_other_bytes_are_kept(value, before, after):
    before, after = b"*" + before + b"[", b"]" + after
    written = FileTemplate(before + b"{{x}}" + after, "input").fill_bytes({"x": value})
    assert written.startswith(before) and written.endswith(after)
    text = written[len(before) : -len(after)].decode()
    assert len(text) <= 20 and json.loads(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert text == repr(value) or len(repr(value)) > 20


@given(finite, st.integers(1, 25), st.integers(0, 17), st.sampled_from("EefgG"))
def test_a_fixed_field_has_its_width_or_fails(value, width, decimals, letter):
    template = f"|{{{{x:{width}.{decimals}{letter}}}}}|"
    natural = format(value, f".{decimals}{letter}")
    if len(natural) <= width:
        assert fill(template, x=value) == f"|{natural.rjust(width)}|"
    else:
        with pytest.raises(EvaluationError, match=f"too wide.*{len(natural)} columns of {width}"):
            fill(template, x=value)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_a_template_keeps_its_encoding_and_line_ends(encoding, newline):
    def saved(text):
        return text.replace("\n", newline).encode(encoding)

    template = FileTemplate(saved("* café €\nt = {{épaisseur:5.1f}} µm"), "input")
    assert template.fill_bytes({"épaisseur": 2.5}) == saved("* café €\nt =   2.5 µm")
    assert str(template.fields[0]) == "{{épaisseur:5.1f}} in input, line 2"


@pytest.mark.parametrize("spec", ["F10.3", "%8.3f", "I5", "8.3d", "8,3f", "n"])
def test_a_format_of_another_language_is_refused_at_once(spec):
    with pytest.raises(InputError, match=r"line 2 is not valid.*12\.5E"):
        FileTemplate(b"title\n{{x:%s}}" % spec.encode(), "input")


def test_a_fraction_is_not_rounded_into_an_integer_field():
    with pytest.raises(EvaluationError, match=r"cannot write 2\.5"):
        fill("{{n:5d}}", n=2.5)
