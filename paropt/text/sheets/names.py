"""Whether a header's cell means a name: people vary its case and spacing, and add a unit."""

from __future__ import annotations

import re
import unicodedata

from paropt.text.formatting import plain, text_cell

# Outside brackets only a known unit is cut off, since L/D is no column for L.
_UNIT = (
    r"(?:[pnu\u03bcmckMG]?(?:m|g|s|A|V|W|N|J|K|Pa|Hz|[Oo]hm|\u03a9|mol|bar|rad)"
    r"|min|h|sec|deg|\u00b0[CF]?|%|dB|rpm|psi)(?:\^?-?\d)?"
)
_UNIT_AT_END = re.compile(
    rf"""(?<=\S) (?: \s? \( (?:[^()]|\([^()]*\))* \)
                   | \s? \[ (?!\d+\]) [^\[\]]* \] | \s \[1\]        # u[3] is an element of u
                   | (?: \s?[/,]\s? | \sin\s ) {_UNIT} (?:[/*\s\u00b7]?{_UNIT}){{0,3}} ) $""",
    re.VERBOSE,
)
_LONGEST = 200  # characters of a cell that may be a name with a unit


def exact(name: str) -> str:
    """As the export writes it."""
    return text_cell(name.strip())


def loose(name: str) -> str:
    """Without letter case, the export's apostrophe, or a comment's mark before a header."""
    return re.sub(r"(?<![ _-])[ _-]+(?=\w)", " ", _tidy(name).casefold()).strip()


def without_unit(cell: str) -> str:
    """``thickness (mm)``, ``thickness [mm]``, ``thickness / mm`` and ``thickness in mm``."""
    return cell if len(cell) > _LONGEST else _UNIT_AT_END.sub("", _tidy(cell))


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", plain(cell).strip().lstrip("'#%")).split())


SPELLINGS = (
    (exact, exact),
    (without_unit, str.strip),  # before letter case is dropped, since T (K) is not t
    (loose, loose),
    (lambda cell: loose(without_unit(cell)), loose),
)
"""How to write a cell and a name so that they can be compared, the surest way first."""
