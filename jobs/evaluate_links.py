"""For spark-submit, with the arguments of `hitspark evaluate-links`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate-links", *sys.argv[1:]]))
