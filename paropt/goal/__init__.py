"""What the user wants. The objective only measures, and the ``Goal`` judges which point is better.

``arguments`` builds a goal from the user's arguments. A goal is plain data, so that the journal can
store it. Its parts are ``limits``, ``fits``, ``cases``, and ``formulas``, which may use
``functions``. ``known`` checks the limits that need no evaluation. ``measured`` arranges outputs
for a solver, and ``envelopes`` gives a solver the numbers behind a worst case.
"""

from paropt.goal.cases import Cases
from paropt.goal.fits import Fit
from paropt.goal.formulas import Formulas
from paropt.goal.goal import Goal, Verdict
from paropt.goal.limits import Limit

__all__ = ["Cases", "Fit", "Formulas", "Goal", "Limit", "Verdict"]
