"""The local search for designs, fits and worst cases. It models every output of the objective.

Read ``search`` first. One of its iterations passes through the other files in this order:

1. ``samples`` chooses the archive's points near the centre, and the differences that are lacking.
2. ``regression`` fits a cubic model of all outputs to those points.
3. ``local_model`` adds the limits and the merit function to that fit.
4. ``kinks`` adds cutting planes for a limited output that hides a maximum.
5. ``step`` finds the best step on the model, which ``search`` then evaluates.

The *head*, the *limited outputs* and their *groups* are defined in ``archive.Layout``.
"""
