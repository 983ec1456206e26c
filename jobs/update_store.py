"""For spark-submit, with the arguments of `hitspark update-store`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["update-store", *sys.argv[1:]]))
