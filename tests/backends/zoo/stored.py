"""Reached only through a pickle."""

BIAS = 1


class Surrogate:
    slope = 1

    def predict(self):
        return self.slope + BIAS
