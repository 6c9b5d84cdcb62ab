"""``python -m xextremes`` is the ``xextremes`` command."""

import sys

from xextremes._cli import main

if __name__ == "__main__":
    sys.exit(main())
