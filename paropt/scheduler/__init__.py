"""Runs a solver against a back end. It knows both by their protocols only; start at ``loop``.

``stepper`` steps each ``strand``, and reads its ``requests``. A ``point`` is answered by the
``cache`` or the ``replay``, or else is charged to the ``budget`` and goes through ``probation`` to
``dispatch``, which splits it into its cases. What comes back goes to the ``recorder``, which joins
them again, and to the batches that wait for it.
"""
