"""``python -m paropt`` is the ``paropt`` command."""

from paropt.cli import main

if __name__ == "__main__":
    main()
