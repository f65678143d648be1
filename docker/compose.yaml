# Postfix in front of lmtp-deliver. docs/setup.md explains the variables.
name: lmtp-deliver

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    BASE: ${BASE:-debian:bookworm-slim}

x-agent: &agent
  build:
    <<: *build
    target: lmtp-deliver
  restart: unless-stopped
  # LMTP has no login, so it is on a socket that only Postfix shares.
  network_mode: none
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  lmtp:
    <<: *agent
    environment:
      MAIL_DOMAINS: ${MAIL_DOMAINS:-example.org}
      LMTP_DELIVER_LMTP__HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
    volumes:
      - mail:/var/lib/lmtp-deliver
      - users:/var/lib/lmtp-deliver-users
      - socket:/run/lmtp-deliver
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, is-healthy]
      interval: 10s
      start_period: 30s

  purge:
    <<: *agent
    command: [purge-regularly]
    environment:
      PURGE_INTERVAL: ${PURGE_INTERVAL:-1d}
    volumes:
      - mail:/var/lib/lmtp-deliver
    depends_on:
      lmtp:
        condition: service_healthy

  postfix:
    build:
      <<: *build
      target: postfix
    restart: unless-stopped
    environment:
      MAIL_DOMAINS: ${MAIL_DOMAINS:-example.org}
      MAIL_HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
      MAIL_RELAYHOST: ${MAIL_RELAYHOST:-}
    ports:
      - ${SMTP_LISTEN:-127.0.0.1:2525}:25
    volumes:
      - queue:/var/spool/postfix
      - socket:/run/lmtp-deliver
    healthcheck:
      test: [CMD, postfix, status]
      interval: 30s
      start_period: 30s
    depends_on:
      lmtp:
        condition: service_healthy

volumes:
  mail:
  users:
  queue:
  socket:
