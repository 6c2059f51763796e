# From the repository's root: docker build --file deploy/Dockerfile --tag coflow .
FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/coflow && /opt/coflow/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.12-slim
COPY --from=build /opt/coflow /opt/coflow
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/coflow --no-create-home coflow \
    && install --directory --owner coflow --group coflow /var/lib/coflow /var/cache/coflow
ENV PATH=/opt/coflow/bin:$PATH COFLOW_CACHE_DIR=/var/cache/coflow
USER 10001:10001
WORKDIR /var/lib/coflow
ENTRYPOINT ["coflow"]
CMD ["--help"]
