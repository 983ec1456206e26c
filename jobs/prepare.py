"""For spark-submit, with the arguments of `hitspark prepare`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["prepare", *sys.argv[1:]]))
