# From the repository's root: docker build --file deploy/Dockerfile --tag marginald:0.1.0 .
FROM python:3.13-slim

WORKDIR /app
COPY pyproject.toml hatch_build.py constraints.txt README.md LICENSE ./
COPY clients/python/src clients/python/src
COPY service service
COPY worker worker
RUN pip install --no-cache-dir --constraint constraints.txt . \
    && rm -r clients service worker \
    && useradd --uid 10001 --create-home marginald
COPY examples/callback.py examples/

USER 10001
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
EXPOSE 8000
CMD ["marginald", "serve", "--host", "0.0.0.0"]
