# The whole product. From the top of the repository: docker build -t aopinn -f docker/Dockerfile .
ARG BASE=debian:bookworm-slim
FROM ${BASE} AS system
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        'singular-ui=1:4.3.1*' singular-modules singular-data \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates 'python3-venv=3.11*' \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# A stage of its own, so that only a change of dependencies rebuilds the large layer below.
# Debian's Singular stands in for the bundled one, which is many times its size.
FROM system AS requirements
COPY pyproject.toml /
RUN python -c 'import tomllib; p = tomllib.load(open("/pyproject.toml", "rb")); \
print(*p["build-system"]["requires"], *p["project"]["dependencies"], \
*p["project"]["optional-dependencies"]["petab"], sep="\n")' \
    | grep -v '^passagemath' >/requirements.txt

FROM system
COPY --from=requirements /requirements.txt /opt/aopinn/
COPY constraints.txt /opt/aopinn/
# The optional secrets hold a site's own index and certificates. They stay out of the image.
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf --mount=type=secret,id=pip_cert \
    pip install --no-cache-dir --disable-pip-version-check --progress-bar off \
        -c /opt/aopinn/constraints.txt -r /opt/aopinn/requirements.txt

COPY . /opt/aopinn/
RUN pip install --no-cache-dir --no-index --no-deps --no-build-isolation /opt/aopinn \
    && rm -rf /opt/aopinn/build /opt/aopinn/*.egg-info && chmod -R a+rX /opt/aopinn \
    && useradd --uid 1000 --home-dir /tmp aopinn && install -d -m 1777 /data
# Any --user can write its caches there.
ENV HOME=/tmp
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["/bin/sh", "/opt/aopinn/docker/entrypoint.sh"]
CMD ["reproduce"]
