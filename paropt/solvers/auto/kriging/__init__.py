"""One Gaussian-process model of all outputs, and the search that it guides.

It serves where points are few or noisy, among categories and integers, and for fronts.

===========  ======================================================================================
``search``   asks for one batch after another, and says when the model has had its turn
``samples``  reads the archive, and cuts out the window of points that a model gets
``model``    fits a warp and a kernel to each output; ``process`` has the kernel's mathematics
``utility``  judges predictions against the limits and the best points so far, which ``front`` keeps
``infill``   chooses the points of a batch; ``step`` moves a point onto the model's optimum
===========  ======================================================================================
"""
