"""`python -m canonloc_ros` is the `canonloc` command."""

import sys

from canonloc_ros.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
