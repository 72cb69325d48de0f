"""`python -m mfoml_torch` is the command `mfoml`."""

import sys

from mfoml_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
