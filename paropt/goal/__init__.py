"""What is wanted. The objective measures, and the ``Goal`` alone judges what is better.

``arguments`` makes one from what a user gives. It is plain data, so the journal can store it: its
``limits``, ``fits``, and ``formulas`` with their ``functions``. ``known`` checks the limits that
need no evaluation, and ``measured`` lays outputs out for a solver.
"""

from paropt.goal.fits import Fit
from paropt.goal.formulas import Formulas
from paropt.goal.goal import Goal, Verdict
from paropt.goal.limits import Limit

__all__ = ["Fit", "Formulas", "Goal", "Limit", "Verdict"]
