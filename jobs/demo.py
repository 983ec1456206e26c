"""For spark-submit, with the arguments of `hitspark demo`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]]))
