"""For spark-submit, with the arguments of `hitspark compute-stationary`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compute-stationary", *sys.argv[1:]]))
