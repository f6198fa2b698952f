"""The prefixes of the parts' names, and the marks within their digests.

A name appears in messages, and its prefix tells a resume how to treat a change of that part.
Journals store the names, so the texts here must not change.
"""

CODE = "the code of "
VALUE = "the value of "
GLOBAL = "the global "
"""A global variable that holds a number, a string or a path."""

SETTINGS = "the settings of "
MODULE = "the module "
"""The code of a module that a function imports as it runs."""

VARIABLES = "the variables of "
"""The names that the function uses of such a module, if the module is loaded."""

ORDER = "the order within "
"""The order of a dict's keys. It differs in each process if the keys came from a set."""

SOURCES = "source files"
OWN_STATE = "what the objective itself assigns in "
DATA_FILE = "the data file "
PATH = "the file or the folder in "
"""The absolute paths in a part: a digest for each way to spell them, and one for missing files."""

ENVIRONMENT = "the environment variable "
COMMAND_LINE = "the command line"

LIST = "the list of its arguments and settings"
"""The names of the top-level parts.

Other parts come or go only if a part that uses them changes.
"""

UNCHECKED = "unchecked"
"""Stands in place of the digest of a value that cannot be inspected."""

LOADED = "+"
"""Precedes the digest of a ``MODULE`` that is loaded. Its variables are then parts of their own."""

PASSING = "~"
"""Separates a digest from a second one that leaves out volatile values, such as the time."""

EITHER = "|"
"""Separates alternative digests. The part is unchanged if any one of them is."""


def subject(name: str) -> str:
    """Returns the variable or function that a part is about."""
    return name.removeprefix(ORDER).removeprefix(VALUE).removeprefix(GLOBAL)
