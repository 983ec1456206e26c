"""For spark-submit, with the arguments of `hitspark walks`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["walks", *sys.argv[1:]]))
