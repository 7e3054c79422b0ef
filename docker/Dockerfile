# The warm server. Build from the top of the repository:
#   docker build -f docker/Dockerfile -t pico-recon .
# BASE needs Python 3.10 or later with venv. A torch that it already holds is used.
ARG BASE=python:3.12-slim
FROM ${BASE}

# Arguments to pip. PyPI's torch brings CUDA with it; docs/scanner.md has the CPU form.
ARG TORCH="torch>=2.5,<3"
ENV PATH=/opt/pico/bin:$PATH PIP_NO_CACHE_DIR=1
RUN python3 -m venv --system-site-packages /opt/pico && pip install ${TORCH}

COPY pyproject.toml README.md LICENSE /src/
COPY config /src/config
COPY gadgets /src/gadgets
# `doctor` leaves compiled code in the installation, for any CPU like the one that builds.
RUN pip install /src && pico-recon doctor && useradd --create-home --uid 10001 pico

USER 10001
ENV HOME=/home/pico
WORKDIR /home/pico
EXPOSE 9020
HEALTHCHECK --interval=30s --timeout=15s --start-period=90s CMD ["pico-recon", "health"]
ENTRYPOINT ["pico-recon"]
CMD ["serve", "--host", "0.0.0.0", "--port", "9020"]
