"""For spark-submit, with the arguments of `hitspark info`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["info", *sys.argv[1:]]))
