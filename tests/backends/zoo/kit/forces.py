def weight(x):
    from .constants import GRAVITY

    return 2 * GRAVITY
