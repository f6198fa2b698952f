"""Runs a solver against a back end, and knows both only by their protocols.

Start reading at ``loop``, which drives the other modules and decides when a run stops.

- ``stepper`` resumes the solver's generators, turns what they yield into points, and sends them
  the values. ``strand`` holds the state of one generator.
- ``budget`` answers a point from the cache or from the journal, or else charges it as a new point.
- ``probation`` holds most new points back until one point has succeeded.
- ``dispatch`` sends points to the workers, and records the outcomes.
- ``legs`` prepares a new start of the solver, and ``confirmation`` plans the legs of a noisy run.
- ``signals`` handles Ctrl-C and SIGTERM.
"""
