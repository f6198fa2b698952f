"""CMA-ES, steered by a model as far as that has proved right: for rugged or noisy functions."""
