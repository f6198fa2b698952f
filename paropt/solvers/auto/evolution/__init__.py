"""CMA-ES, steered by a model as far as that has proved right: good on rugged or noisy functions."""
