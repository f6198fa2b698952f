"""One Gaussian-process model of all outputs, and the search that it guides (Bayesian optimization).

The model serves where points are few or noisy, among categories and integers, and for Pareto
fronts. Read ``search`` first. The choice of one batch passes through the other files in this order:

1. ``samples`` reads the archive, and chooses the *window* of points to which a model is fitted.
2. ``model`` fits a warp and a kernel to each output. ``process`` has the kernel's mathematics.
3. ``utility`` scores predictions against the limits and the best points, which ``front`` keeps.
4. ``infill`` breeds candidates on the model, and picks those with the largest expected improvement.
5. ``step`` moves a candidate onto the model's own optimum.

All points are in the coordinates of a ``Box``. The *head* of a point's outputs is the columns that
make up its objectives, and the *limited outputs* follow the head, as in ``archive.Layout``.
"""
