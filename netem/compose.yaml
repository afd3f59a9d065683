# Two stations on a private network, each shaping what it sends. Start it with ./run; see docs/testbeds.md.
name: tddnc-netem

x-station: &station
  image: tddnc-netem
  pull_policy: never
  init: true
  cap_drop: [ALL]
  cap_add: [NET_ADMIN]
  sysctls:
    net.ipv4.ping_group_range: 0 0
    # Or one TCP run would start from what the last one learned.
    net.ipv4.tcp_no_metrics_save: 1
  networks: [link]
  volumes: ["exchange:/exchange"]
  # Each is passed on if it is set. profiles.toml says what they mean.
  environment: [PROFILE, TASK, RATE, RTT, JITTER, LOSS, ACK_LOSS, LOSS_BURST, MTU, SIZE, SCHEME, PATIENCE]

services:
  sender:
    <<: *station
    command: [sender]
    build:
      context: ..
      target: testbed
      args: [BUILD_IMAGE, BASE_IMAGE]
  receiver:
    <<: *station
    command: [receiver]

networks:
  link:
    internal: true

volumes:
  # Where the stations meet and the file is checked, off the link. It is empty again once both have stopped.
  exchange:
    driver_opts: { type: tmpfs, device: tmpfs }
