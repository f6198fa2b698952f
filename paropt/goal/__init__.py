"""What is wanted. The objective measures, and the ``Goal`` alone judges what is better.

``read_goal`` makes one from a user's arguments. It is plain data, so the journal can store it.
"""

from paropt.goal.fits import Fit
from paropt.goal.formulas import Formulas
from paropt.goal.goal import Goal, Verdict
from paropt.goal.limits import Limit

__all__ = ["Fit", "Formulas", "Goal", "Limit", "Verdict"]
