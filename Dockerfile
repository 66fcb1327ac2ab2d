# bytewax has no wheels past Python 3.12.
ARG BASE=python:3.12-slim-bookworm

FROM $BASE AS build
ARG EXTRAS=confluent,iceberg,mqtt,outlines,postgres,registry
WORKDIR /source
COPY . .
RUN python -m venv /opt/spacefluid \
    && /opt/spacefluid/bin/pip install --no-cache-dir --constraint constraints.txt ".[$EXTRAS]"

FROM $BASE
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --no-log-init --create-home --uid 10001 --user-group spacefluid \
    && install -d -o spacefluid -g spacefluid /data /fleet /var/cache/spacefluid
COPY --from=build /opt/spacefluid /opt/spacefluid
# numba would keep compiled kernels beside the code, which this user cannot write to.
ENV PATH=/opt/spacefluid/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/spacefluid \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
# Proves the install, and compiles the election for this kind of processor.
RUN spacefluid demo --out /tmp/demo && rm -r /tmp/demo
ENTRYPOINT ["spacefluid"]
CMD ["--help"]
