"""For spark-submit, with the arguments of `hitspark explain`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["explain", *sys.argv[1:]]))
