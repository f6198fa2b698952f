"""Back ends run evaluations somewhere. ``base`` is the protocol that the scheduler knows."""
