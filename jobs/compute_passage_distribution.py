"""For spark-submit, with the arguments of `hitspark compute-passage-distribution`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compute-passage-distribution", *sys.argv[1:]]))
