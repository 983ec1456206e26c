"""For spark-submit, with the arguments of `hitspark embed`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["embed", *sys.argv[1:]]))
