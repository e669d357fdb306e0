# One image for the broker, the control unit, the dashboard and the agents, on amd64 or arm64.
ARG BASE=debian:trixie-slim
FROM ${BASE}

ENV PATH=/opt/capbit/bin:$PATH PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/src/constraints.txt

# A new volume takes its owner from the folder that it is mounted on, so set-up needs no root.
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        mosquitto python3-venv >/dev/null \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/capbit \
    && useradd --uid 10001 --home-dir /tmp --shell /usr/sbin/nologin capbit \
    && install -d -o capbit -g capbit -m 700 /data/broker /data/control /data/operator /data/agent

# Dependencies come before the source, which changes far more often.
COPY pyproject.toml constraints.txt /src/
RUN python -c "import tomllib; \
file = tomllib.load(open('/src/pyproject.toml', 'rb')); \
extras = file['project']['optional-dependencies']; \
print(*file['build-system']['requires'], *file['project']['dependencies'], \
      *extras['dashboard'], *extras['lab'], sep='\n')" > /src/requirements.txt \
    && pip install -q --only-binary :all: -r /src/requirements.txt

# pip compiles the bytecode, which a read-only container could not keep for itself.
# The README is left empty so that editing it does not replace every container.
COPY . /src/
RUN touch /src/README.md \
    && pip install -q --no-deps --no-build-isolation /src \
    && install -D -o capbit -g capbit -m 600 -t /etc/capbit /src/deploy/compose/*

USER 10001:10001
