"""For spark-submit, with the arguments of `hitspark update-model`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["update-model", *sys.argv[1:]]))
