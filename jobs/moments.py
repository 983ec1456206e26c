"""For spark-submit, with the arguments of `hitspark moments`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["moments", *sys.argv[1:]]))
