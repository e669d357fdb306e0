# Two images, on amd64 or arm64: `agent` for a camera, and `hub` for everything else.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS python
ENV PATH=/opt/capbit/bin:$PATH PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/src/constraints.txt

# A new volume takes its owner from the folder that it is mounted on, so set-up needs no root.
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        python3-venv >/dev/null \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/capbit \
    && useradd --uid 10001 --home-dir /tmp --shell /usr/sbin/nologin capbit \
    && install -d -o capbit -g capbit -m 700 \
        /data/broker /data/control /data/standby /data/operator /data/agent

# Dependencies come before the source, which changes far more often. An agent never loads NumPy.
COPY pyproject.toml constraints.txt /src/
RUN python -c "import tomllib; \
file = tomllib.load(open('/src/pyproject.toml', 'rb')); \
extras = file['project']['optional-dependencies']; \
print(*file['build-system']['requires'], *file['project']['dependencies'], \
      sep='\n', file=open('/src/core.txt', 'w')); \
print(*extras['dashboard'], *extras['lab'], sep='\n', file=open('/src/extras.txt', 'w'))" \
    && grep -v ^numpy /src/core.txt > /src/agent.txt \
    && pip install -q --only-binary :all: -r /src/agent.txt

# pip compiles the bytecode, which a read-only container could not keep for itself.
# The README is left empty so that editing it does not replace every container.
FROM python AS agent
COPY . /src/
RUN touch /src/README.md && pip install -q --no-deps --no-build-isolation /src
USER 10001:10001

FROM python AS hub
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        mosquitto >/dev/null \
    && rm -rf /var/lib/apt/lists/* \
    && pip install -q --only-binary :all: -r /src/core.txt -r /src/extras.txt
COPY . /src/
RUN touch /src/README.md \
    && pip install -q --no-deps --no-build-isolation /src \
    && install -D -o capbit -g capbit -m 600 -t /etc/capbit /src/deploy/compose/*
USER 10001:10001
