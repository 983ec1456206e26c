"""For spark-submit, with the arguments of `hitspark hitting-from`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["hitting-from", *sys.argv[1:]]))
