"""For spark-submit, with the arguments of `hitspark neighbors`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["neighbors", *sys.argv[1:]]))
