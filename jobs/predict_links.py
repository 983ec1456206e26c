"""For spark-submit, with the arguments of `hitspark predict-links`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict-links", *sys.argv[1:]]))
