"""The entry point of `python -m jaxscore`, which runs the command line."""

import sys

from jaxscore.cli import main

if __name__ == "__main__":
    sys.exit(main())
