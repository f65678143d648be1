# Postfix in front of lmtp-deliver, and IMAP behind it. docs/guides/compose.md explains the variables.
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
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

x-health: &health
  test: [CMD, is-healthy]
  interval: 10s
  start_period: 30s

services:
  lmtp:
    <<: *agent
    # LMTP has no login, so it is on a socket that only Postfix shares.
    network_mode: none
    environment:
      MAIL_DOMAINS: ${MAIL_DOMAINS:-example.org}
      LMTP_DELIVER_LMTP__HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
    volumes:
      - mail:/var/lib/lmtp-deliver
      - users:/var/lib/lmtp-deliver-users
      - socket:/run/lmtp-deliver
    stop_grace_period: 30s
    healthcheck: *health

  imap:
    <<: *agent
    command: [start-imap]
    environment:
      MAIL_HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
      LMTP_DELIVER_LMTP__LISTEN: ""
      # No STARTTLS port: behind a published port a client may seem to be on loopback, and so be
      # allowed a password in the clear.
      LMTP_DELIVER_IMAP__LISTEN_TLS: 0.0.0.0:9993
      LMTP_DELIVER_TLS__CERT: /var/lib/lmtp-deliver-tls/server.pem
    networks: [imap]
    ports:
      - ${IMAP_LISTEN:-127.0.0.1:9993}:9993
    volumes:
      - mail:/var/lib/lmtp-deliver
      - users:/var/lib/lmtp-deliver-users:ro
      - tls:/var/lib/lmtp-deliver-tls
    stop_grace_period: 30s
    healthcheck: *health
    depends_on:
      lmtp:
        condition: service_healthy

  # The nightly and the weekly job.
  purge:
    <<: *agent
    command: [run-jobs]
    network_mode: none
    environment:
      PURGE_INTERVAL: ${PURGE_INTERVAL:-1d}
      TZ: ${TZ:-UTC}
      # Without BACKUP this is empty, so no backup is made and the volume `backup` stays unused.
      LMTP_DELIVER_BACKUP__DIRECTORY: ${BACKUP:+/var/lib/lmtp-deliver-backup}
    volumes:
      - mail:/var/lib/lmtp-deliver
      - users:/var/lib/lmtp-deliver-users:ro
      - ${BACKUP:-backup}:/var/lib/lmtp-deliver-backup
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
    networks: [default]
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

networks:
  default:
  imap:

volumes:
  mail:
  users:
  tls:
  backup:
  queue:
  socket:
