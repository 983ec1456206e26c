#!/bin/sh
# Make sure of Java 25 or later: install it where that needs no password, or name the command.
set -u

has_java() {
    major=$("${JAVA_HOME:+$JAVA_HOME/bin/}java" -version 2>&1 |
        sed -n 's/.* version "\([0-9]*\).*/\1/p')
    [ "${major:-0}" -ge 25 ]
}
has() { command -v "$1" >/dev/null 2>&1; }

has_java && exit 0
if [ -n "${JAVA_HOME:-}" ]; then
    echo "JAVA_HOME ($JAVA_HOME) holds no Java 25 or later. Run: unset JAVA_HOME" >&2
    exit 1
fi

sudo=sudo
if has apt-get; then
    install="apt-get update && apt-get install -y openjdk-25-jre-headless"
elif has dnf; then install="dnf install -y java-25-openjdk-headless"
elif has apk; then install="apk add openjdk25-jre-headless"
elif has pacman; then install="pacman -S --noconfirm jre25-openjdk-headless"
elif has brew; then install="brew install --cask temurin@25" sudo=
else
    echo "hitspark needs Java 25 or later. Install it, for example from https://adoptium.net" >&2
    exit 1
fi

if [ -z "$sudo" ] || [ "$(id -u)" -eq 0 ]; then
    sh -c "$install"
elif sudo -n true 2>/dev/null; then
    sudo sh -c "$install"
fi
has_java && exit 0
echo "hitspark needs Java 25 or later. Run: ${sudo:+sudo }sh -c '$install', or see https://adoptium.net" >&2
exit 1
