"""How a part's name begins. That tells users what it is, and a resume how to treat a change."""

CODE = "the code of "
VALUE = "the value of "
GLOBAL = "the global "
"""A value that is a number or text at the top of a module."""

SETTINGS = "the settings of "
MODULE = "the module "
"""The code of one that a function imports as it runs."""

VARIABLES = "the variables of "
"""The names that are used of such a module, if it is loaded."""

ORDER = "the order within "
"""Of a dict's keys, which changes with each process if they came from a set."""

SOURCES = "source files"
OWN_STATE = "what the objective itself assigns in "
DATA_FILE = "the data file "
PATH = "the file or the folder in "
"""Absolute paths: a digest for each spelling, and a last one for the names of missing files."""

ENVIRONMENT = "the environment variable "
COMMAND_LINE = "the command line"

LIST = "the list of its arguments and settings"
"""Any other part comes or goes only with a change in the part that refers to it."""

UNCHECKED = "unchecked"
"""In place of the digest of what cannot be looked into."""

LOADED = "+"
"""Before the digest of a ``MODULE`` that is loaded, and so has finer parts too."""

PASSING = "~"
"""Between a digest and a second one that leaves out the time of day, a job's id and the like."""

EITHER = "|"
"""Between digests of which one has to agree."""


def subject(name: str) -> str:
    """The variable or function that a part is about."""
    return name.removeprefix(ORDER).removeprefix(VALUE).removeprefix(GLOBAL)
