#!/bin/sh
# Print the path of the interpreter that .python-version names, or else of a newer python3.
version=$(cat "$(dirname "$0")/../.python-version")
check="import sys; assert sys.version_info >= ($(echo "$version" | tr . ,)); print(sys.executable)"
for python in "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python \
    "$(uv python find "$version" 2>/dev/null)" python3; do
    "$python" -c "$check" 2>/dev/null && break
done
exit 0
