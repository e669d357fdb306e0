# Home Assistant's core and its MQTT integration, which need a newer Python than capbit does.
FROM debian:trixie-slim
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        python3-venv python3-dev g++ tzdata >/dev/null \
    && python3 -m venv /opt/home
ENV PATH=/opt/home/bin:$PATH PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1

# Its two voice libraries compile for minutes, and nothing here speaks.
RUN pip install -q --no-deps homeassistant==2025.4.4 \
    && python -c "from importlib.metadata import requires; \
print(*(r for r in requires('homeassistant') if not r.startswith(('pymicro', 'pyspeex'))), sep='\n')" \
        > /tmp/requirements.txt \
    && pip install -q --no-compile -r /tmp/requirements.txt paho-mqtt==2.1.0 'pycares<4.9' 'josepy<2'
