"""`python -m jaxsde` is the `jaxsde` command."""

import sys

from jaxsde._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
