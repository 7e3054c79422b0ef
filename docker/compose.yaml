# A stock Gadgetron in front of the warm server. Clients ask for the chain pico_compose.xml.
services:
  gadgetron:
    image: ${GADGETRON_IMAGE:-ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda:latest}
    ports:
      - "9002:9002"
    volumes:
      - ../config/chains/pico_compose.xml:/opt/conda/envs/gadgetron/share/gadgetron/config/pico_compose.xml:ro
    depends_on:
      pico:
        condition: service_healthy
    restart: unless-stopped

  pico:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [serve, --host, 0.0.0.0, --preset, "${PICO_PRESET:-default}"]
    stop_grace_period: 5m
    restart: unless-stopped
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
