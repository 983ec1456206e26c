"""For spark-submit, with the arguments of `hitspark hitting-to`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["hitting-to", *sys.argv[1:]]))
