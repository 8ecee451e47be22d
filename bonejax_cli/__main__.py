"""`python -m bonejax_cli`, the same as the `bonejax` command."""

import sys

from bonejax_cli import main

if __name__ == "__main__":
    sys.exit(main())
