# From the top of the repository: docker build -f deploy/docker/Dockerfile -t dtomo .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /source/
COPY dtomo /source/dtomo
RUN pip install --no-cache-dir "/source[s3]" && rm -r /source
# Kernels are compiled for each node's own processor when first used.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["dtomo"]
