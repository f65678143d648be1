# Two nodes behind one Postfix, with their attachments in SeaweedFS and counted in PostgreSQL.
# docs/guides/compose.md explains the variables.
name: lmtp-deliver-cluster

x-build: &build
  context: ../..
  dockerfile: docker/Dockerfile
  args: &arguments
    BASE: ${BASE:-debian:bookworm-slim}

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  networks: [storage]
  stop_grace_period: 30s

x-keys: &keys
  AWS_ACCESS_KEY_ID: lmtp-deliver
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it in .env, as docs/guides/compose.md shows}
  AWS_EC2_METADATA_DISABLED: "true"

# For every service of both nodes.
x-settings: &settings
  <<: *keys
  AWS_ENDPOINT_URL: http://seaweedfs:8333
  PGPASSWORD: ${LEDGER_PASSWORD:?set it in .env, as docs/guides/compose.md shows}
  LMTP_DELIVER_ATTACHMENTS__ROOT: s3://attachments
  LMTP_DELIVER_ATTACHMENTS__LEDGER: postgresql://ledger@postgres/ledger
  LMTP_DELIVER_LMTP__HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
  MAIL_DOMAINS: ${MAIL_DOMAINS:-example.org}
  MAIL_HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
  PURGE_INTERVAL: ${PURGE_INTERVAL:-1d}
  TZ: ${TZ:-UTC}

x-health: &health
  test: [CMD, is-healthy]
  interval: 10s
  start_period: 30s

x-ready: &ready
  condition: service_healthy

x-agent: &agent
  <<: *confined
  build:
    <<: *build
    target: lmtp-deliver
    args:
      <<: *arguments
      EXTRAS: "[s3]"

x-node: &node
  <<: *agent
  healthcheck: *health
  depends_on: {seaweedfs: *ready, postgres: *ready}

x-imap: &imap
  <<: *agent
  command: [start-imap]
  environment:
    <<: *settings
    LMTP_DELIVER_LMTP__LISTEN: ""
    LMTP_DELIVER_IMAP__LISTEN_TLS: 0.0.0.0:9993
    LMTP_DELIVER_TLS__CERT: /var/lib/lmtp-deliver-tls/server.pem
  networks: [imap, storage]
  healthcheck: *health

# The nightly and the weekly job. A node makes no backup unless its BACKUP1 or BACKUP2 is set.
x-purge: &purge
  <<: *agent
  command: [run-jobs]

# A node's services have one host name, which is the name that `attachments nodes` shows.
services:
  node1:
    <<: *node
    hostname: node1
    environment:
      <<: *settings
      LMTP_DELIVER_LMTP__LISTEN: unix:/run/lmtp-deliver/node1
    volumes:
      - mail1:/var/lib/lmtp-deliver
      - users1:/var/lib/lmtp-deliver-users
      - sockets:/run/lmtp-deliver

  imap1:
    <<: *imap
    hostname: node1
    ports:
      - ${IMAP1_LISTEN:-127.0.0.1:9993}:9993
    volumes:
      - mail1:/var/lib/lmtp-deliver
      - users1:/var/lib/lmtp-deliver-users:ro
      - tls1:/var/lib/lmtp-deliver-tls
    depends_on: {node1: *ready}

  purge1:
    <<: *purge
    hostname: node1
    environment:
      <<: *settings
      LMTP_DELIVER_BACKUP__DIRECTORY: ${BACKUP1:+/var/lib/lmtp-deliver-backup}
    volumes:
      - mail1:/var/lib/lmtp-deliver
      - users1:/var/lib/lmtp-deliver-users:ro
      - ${BACKUP1:-backup1}:/var/lib/lmtp-deliver-backup
    depends_on: {node1: *ready}

  node2:
    <<: *node
    hostname: node2
    environment:
      <<: *settings
      LMTP_DELIVER_LMTP__LISTEN: unix:/run/lmtp-deliver/node2
    volumes:
      - mail2:/var/lib/lmtp-deliver
      - users2:/var/lib/lmtp-deliver-users
      - sockets:/run/lmtp-deliver

  imap2:
    <<: *imap
    hostname: node2
    ports:
      - ${IMAP2_LISTEN:-127.0.0.1:9994}:9993
    volumes:
      - mail2:/var/lib/lmtp-deliver
      - users2:/var/lib/lmtp-deliver-users:ro
      - tls2:/var/lib/lmtp-deliver-tls
    depends_on: {node2: *ready}

  purge2:
    <<: *purge
    hostname: node2
    environment:
      <<: *settings
      LMTP_DELIVER_BACKUP__DIRECTORY: ${BACKUP2:+/var/lib/lmtp-deliver-backup}
    volumes:
      - mail2:/var/lib/lmtp-deliver
      - users2:/var/lib/lmtp-deliver-users:ro
      - ${BACKUP2:-backup2}:/var/lib/lmtp-deliver-backup
    depends_on: {node2: *ready}

  postfix:
    build:
      <<: *build
      target: postfix
    command: [start-router]
    restart: unless-stopped
    environment:
      MAIL_DOMAINS: ${MAIL_DOMAINS:-example.org}
      MAIL_HOSTNAME: ${MAIL_HOSTNAME:-mx.example.org}
      MAIL_RELAYHOST: ${MAIL_RELAYHOST:-}
      MAIL_ROUTES: ${MAIL_ROUTES:-}
    networks: [default]
    ports:
      - ${SMTP_LISTEN:-127.0.0.1:2525}:25
    volumes:
      - queue:/var/spool/postfix
      - sockets:/run/lmtp-deliver
    healthcheck:
      <<: *health
      test: [CMD, postfix, status]
      interval: 30s
    depends_on: {node1: *ready, node2: *ready}

  seaweedfs:
    <<: *confined
    build:
      <<: *build
      dockerfile: docker/cluster/Dockerfile
      target: seaweedfs
    environment: *keys
    volumes:
      - objects:/var/lib/seaweedfs
    healthcheck:
      <<: *health
      test: [CMD, has-bucket]

  postgres:
    <<: *confined
    build:
      <<: *build
      dockerfile: docker/cluster/Dockerfile
      target: postgres
    environment:
      LEDGER_PASSWORD: ${LEDGER_PASSWORD:?set it in .env, as docs/guides/compose.md shows}
    volumes:
      - ledger:/var/lib/ledger
    healthcheck:
      <<: *health
      test: [CMD, pg_isready]

networks:
  default:
  imap:
  storage:
    internal: true

volumes:
  mail1:
  users1:
  tls1:
  backup1:
  mail2:
  users2:
  tls2:
  backup2:
  queue:
  sockets:
  objects:
  ledger:
