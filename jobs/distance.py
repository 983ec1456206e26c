"""For spark-submit, with the arguments of `hitspark distance`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["distance", *sys.argv[1:]]))
