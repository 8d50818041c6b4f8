# Home Assistant's app, and a plain container.
ARG BUILD_FROM=debian:trixie-slim
FROM $BUILD_FROM

RUN apt-get update -qq \
    && apt-get install -y -qq --no-install-recommends python3-venv ca-certificates iproute2 tzdata \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /source/
COPY config /source/config
COPY dbc /source/dbc
COPY gateway /source/gateway
RUN python3 -m venv /opt/bms-gateway \
    && /opt/bms-gateway/bin/pip install --quiet --no-cache-dir -c /source/constraints.txt '/source[serial]' \
    && ln -s /opt/bms-gateway/bin/bms-gateway /usr/local/bin/ \
    && rm -rf /source

CMD ["bms-gateway", "app"]
