"""For spark-submit, with the arguments of `hitspark expand`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["expand", *sys.argv[1:]]))
