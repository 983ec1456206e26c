"""For spark-submit, with the arguments of `hitspark label`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["label", *sys.argv[1:]]))
