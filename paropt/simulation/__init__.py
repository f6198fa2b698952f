"""Any program as an objective: templates in, a fresh folder, numbers out."""

from paropt.simulation.command import Command
from paropt.simulation.output import Output

__all__ = ["Command", "Output"]
