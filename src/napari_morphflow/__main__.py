"""`python -m napari_morphflow` does the same as the command `napari-morphflow`."""

import sys

from napari_morphflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
