#!/bin/sh
# Builds the image with buildah, which needs no engine, and runs the demo inside it. BASE names another base image.
set -eu
cd "$(dirname "$0")/.."

if ! command -v buildah >/dev/null; then
    echo "The image is built with buildah, which was not found; on Debian or Ubuntu: apt-get install buildah." >&2
    exit 1
fi

image=localhost/spacefluid
buildah build --tag "$image" ${BASE:+--build-arg "BASE=$BASE"} .
container=$(buildah from --pull-never "$image")
trap 'buildah rm "$container" >/dev/null' EXIT

buildah run "$container" -- sh -ec '
    test "$(id -u)" = 10001
    spacefluid demo --out /data/demo
    spacefluid check /data/demo
    test -s /data/demo/map.html
    python -c "import confluent_kafka, spacefluid.connectors.mqtt.bridge"
'
echo "The image $image is built, and the demo runs inside it."
