# From the top of the checkout: docker build -f docker/Dockerfile .
# BASE is any Debian image with Python 3.11 or later in its archive.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS base
# Both images mount the socket's volume, which takes its owner from whichever comes first.
RUN useradd --uid 10024 --no-create-home --shell /usr/sbin/nologin lmtp-deliver \
    && install -d -o lmtp-deliver -g lmtp-deliver /run/lmtp-deliver

FROM base AS postfix
ARG DEBIAN_FRONTEND=noninteractive
RUN echo 'postfix postfix/main_mailer_type select No configuration' | debconf-set-selections \
    && apt-get update && apt-get install --yes --no-install-recommends postfix \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY config/postfix/main.cf.unix /etc/postfix/main.cf
COPY docker/start-postfix docker/cluster/start-router /usr/local/bin/
EXPOSE 25
CMD ["start-postfix"]

FROM base AS runtime
RUN apt-get update && apt-get install --yes --no-install-recommends openssl python3 tzdata \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip python3-venv
COPY LICENSE README.md pyproject.toml /src/
COPY lmtp_deliver /src/lmtp_deliver
COPY store /src/store
# "[s3]" for a node that shares its attachments.
ARG EXTRAS=
RUN python3 -m venv --without-pip /opt/lmtp-deliver \
    && pip --python /opt/lmtp-deliver/bin/python install --no-cache-dir "/src$EXTRAS"

FROM runtime AS lmtp-deliver
COPY --from=build /opt/lmtp-deliver /opt/lmtp-deliver
COPY docker/lmtp-deliver.toml /etc/lmtp-deliver/
COPY docker/start-lmtp docker/start-imap docker/set-certificate docker/run-jobs \
    docker/is-healthy /usr/local/bin/
# Compose files from earlier releases call run-jobs purge-regularly.
RUN ln -s /opt/lmtp-deliver/bin/lmtp-deliver /usr/local/bin/ \
    && ln -s run-jobs /usr/local/bin/purge-regularly \
    && install -d -o lmtp-deliver -g lmtp-deliver -m 700 \
        /var/lib/lmtp-deliver /var/lib/lmtp-deliver-users /var/lib/lmtp-deliver-tls \
        /var/lib/lmtp-deliver-backup
ENV LMTP_DELIVER_CONFIG=/etc/lmtp-deliver/lmtp-deliver.toml
USER 10024
CMD ["start-lmtp"]
