"""The readers behind ``Output``, one for each way of finding a number. Start at ``reading``."""
