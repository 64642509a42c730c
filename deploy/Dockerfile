# From the repository's root: docker build --file deploy/Dockerfile --tag softgauge:0.2.0 .
FROM python:3.11.15-slim-bookworm AS base

FROM base AS build
WORKDIR /src
COPY . .
# Without build isolation the build backend is pinned too. pip compiles the bytecode of what it installs.
RUN python -m pip install --no-cache-dir --constraint constraints.txt hatchling \
    && python -m pip wheel --no-cache-dir --no-build-isolation --no-deps --wheel-dir dist . \
    && python -m venv /opt/softgauge \
    && /opt/softgauge/bin/pip install --no-cache-dir --compile --only-binary :all: \
        --constraint constraints.txt dist/softgauge-*.whl

FROM base
# The base image has no bytecode for the standard library, and the service's user could not write any.
RUN python -m compileall -q -x '/(site-packages|tests?)/' /usr/local/lib/python3.11 \
    && groupadd --gid 10001 softgauge \
    && useradd --no-log-init --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin softgauge \
    && install --directory --owner 10001 --group 10001 --mode 0750 /var/lib/softgauge
COPY --from=build /opt/softgauge /opt/softgauge
COPY deploy/backup.py /opt/softgauge/backup.py
ENV PATH=/opt/softgauge/bin:$PATH PYTHONFAULTHANDLER=1
USER 10001:10001
EXPOSE 8000 4840
ENTRYPOINT ["softgauge"]
CMD ["run", "/etc/softgauge/softgauge.toml", "--state-dir", "/var/lib/softgauge"]
