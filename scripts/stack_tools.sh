#!/bin/sh
# Makes Mosquitto, promtool and SeaweedFS available to tests/stack, and prints the folder that holds them.
# Debian's or Ubuntu's packages are unpacked into the user's cache. Installing them would start their daemons.
set -eu

home=${XDG_CACHE_HOME:-$HOME/.cache}/spacefluid/stack
mkdir -p "$home/bin"

unpack() {
    if ! command -v apt-get >/dev/null; then
        echo "The stack tests need $2. Install $1 with this system's package manager, and run them again." >&2
        exit 1
    fi
    echo "Fetching $1, once." >&2
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    # With package lists of its own, apt needs no root and cannot be out of date.
    mkdir -p "$home/lists/partial"
    apt="apt-get -qq -o Dir::State::Lists=$home/lists -o Dir::Cache=$scratch -o APT::Sandbox::User=$(id -un)"
    $apt update >&2
    packages=$($apt --simulate --no-install-recommends --reinstall install "$1" | awk '$1 == "Inst" { print $2 }')
    # shellcheck disable=SC2086
    (cd "$scratch" && $apt download $packages >&2)
    for file in "$scratch"/*.deb; do dpkg-deb --extract "$file" "$home/root"; done
    rm -rf "$scratch"
}

provide() {
    package=$1 program=$2
    if [ -x "$home/bin/$program" ] || command -v "$program" >/dev/null; then return; fi
    found() { ls "$home/root/usr/bin/$program" "$home/root/usr/sbin/$program" 2>/dev/null | grep .; }
    found >/dev/null || unpack "$package" "$program"
    path=$(found)
    libraries=$(find "$home/root" -name 'lib*.so*' -exec dirname {} \; | sort -u | paste -sd :)
    printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "$libraries" "$path" > "$home/bin/$program"
    chmod +x "$home/bin/$program"
}

provide mosquitto mosquitto
provide mosquitto mosquitto_passwd
provide prometheus promtool

# Debian has no SeaweedFS.
if [ ! -x "$home/bin/weed" ] && ! command -v weed >/dev/null; then
    if ! command -v micromamba >/dev/null; then
        echo "The stack tests need SeaweedFS as an S3 server. Put its weed, or micromamba, on the PATH." >&2
        exit 1
    fi
    echo "Fetching SeaweedFS, once." >&2
    micromamba create --quiet --yes --prefix "$home/seaweedfs" --channel conda-forge seaweedfs=4.18 >&2
    ln -sf "$home/seaweedfs/bin/weed" "$home/bin/weed"
fi
echo "$home/bin"
