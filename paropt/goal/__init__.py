"""What is wanted. The objective measures, and the ``Goal`` alone judges what is better.

``arguments`` makes one from what a user gives. It is plain data, so the journal can store it: its
``limits``, ``fits``, ``loss``, ``cases``, and ``formulas`` with their ``functions``. ``known``
checks the limits that need no evaluation. ``measured`` lays outputs out for a solver, and
``envelopes`` finds the numbers behind a worst case for it.
"""

from paropt.goal.cases import Cases
from paropt.goal.fits import Fit
from paropt.goal.formulas import Formulas
from paropt.goal.goal import Goal, Verdict
from paropt.goal.limits import Limit

__all__ = ["Cases", "Fit", "Formulas", "Goal", "Limit", "Verdict"]
