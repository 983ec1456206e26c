#!/bin/sh
# Usage: make-venv.sh PYTHON DIRECTORY. Create a virtual environment, or say what is missing.
set -u
python=$1
version=$(cat "$(dirname "$0")/../.python-version")

if ! "$python" -c "import sys; assert sys.version_info >= ($(echo "$version" | tr . ,))" 2>/dev/null; then
    echo "hitspark needs Python $version. Get it with: uv python install $version" >&2
    exit 1
fi
# Debian and Ubuntu ship venv's installer as a package of its own.
if ! "$python" -c 'import ensurepip' 2>/dev/null; then
    install="apt-get update && apt-get install -y python$version-venv"
    if [ "$(id -u)" -ne 0 ] || ! sh -c "$install"; then
        echo "Python's venv module is missing. Run: sudo sh -c '$install'" >&2
        exit 1
    fi
fi
exec "$python" -m venv --clear "$2"
