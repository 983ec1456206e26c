"""For spark-submit, with the arguments of `hitspark screen`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["screen", *sys.argv[1:]]))
