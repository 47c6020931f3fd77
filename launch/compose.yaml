# The four reactors, live, one container a role. From the repository's root:
#
#   docker compose -f launch/compose.yaml up --build
#   docker compose -f launch/compose.yaml exec coordinator koopmesh status
#   docker compose -f launch/compose.yaml cp coordinator:/srv/out run
#
# The roles speak plain text, on a network that leads nowhere else. For a real plant, `koopmesh deploy`
# writes a file with keys.

x-step: &step
  image: koopmesh
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: "no"
  volumes:
    - {type: volume, source: plant, target: /srv/state}

x-environment: &environment
  KOOPMESH_COORDINATOR: coordinator
  KOOPMESH_BIND: 0.0.0.0:7400
  KOOPMESH_HEALTH_FILE: /tmp/alive
  KOOPMESH_INSECURE: "1"

x-role: &role
  <<: *step
  restart: on-failure
  depends_on:
    identify: {condition: service_completed_successfully}
  volumes:
    - &model {type: volume, source: plant, target: /srv/state, read_only: true}
  healthcheck:
    test: [CMD, koopmesh, health, --max-age=30]
    interval: 10s
    start_period: 60s

services:
  simulate:
    <<: *step
    build: {context: .., dockerfile: launch/Dockerfile}
    command: [simulate, cstr, --out=/srv/state]
  identify:
    <<: *step
    depends_on:
      simulate: {condition: service_completed_successfully}
    command: [identify, /srv/state/plant.toml, /srv/state/train.csv, --out=/srv/state/model, --in-process]

  coordinator:
    <<: *role
    command: [coordinator, --model=/srv/state/model, --out=/srv/out]
    environment: *environment
    volumes:
      - *model
      - {type: volume, source: run, target: /srv/out}
    stop_grace_period: 60s
  plant:
    <<: *role
    command: [plant, --model=/srv/state/model, --source=cstr, --period=0.5]
    environment: {<<: *environment, KOOPMESH_ADVERTISE: plant}
  agent-reactor1:
    <<: *role
    command: [agent, --model=/srv/state/model, --name=reactor1]
    environment: {<<: *environment, KOOPMESH_ADVERTISE: agent-reactor1}
  agent-reactor2:
    <<: *role
    command: [agent, --model=/srv/state/model, --name=reactor2]
    environment: {<<: *environment, KOOPMESH_ADVERTISE: agent-reactor2}
  agent-reactor3:
    <<: *role
    command: [agent, --model=/srv/state/model, --name=reactor3]
    environment: {<<: *environment, KOOPMESH_ADVERTISE: agent-reactor3}
  agent-reactor4:
    <<: *role
    command: [agent, --model=/srv/state/model, --name=reactor4]
    environment: {<<: *environment, KOOPMESH_ADVERTISE: agent-reactor4}

networks:
  default: {internal: true}

volumes:
  plant: {}
  run: {}
