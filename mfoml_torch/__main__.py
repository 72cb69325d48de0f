"""`python -m mfoml_torch` is the command `mfoml`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python has put the working folder first, where any file could pose as a package. A clone of the library stays.
    if Path(sys.path[0]).resolve() == Path.cwd() != Path(__file__).resolve().parents[1]:
        del sys.path[0]
    from mfoml_torch.cli import main

    sys.exit(main())
