# Build from the repository's root: docker build -f deploy/container/Dockerfile -t spectrad .
FROM python:3.12-slim AS build
# "[cluster]" adds Ray.
ARG EXTRAS=""
COPY pyproject.toml README.md /source/
COPY daemon /source/daemon
RUN pip install --no-cache-dir --prefix /installed "/source${EXTRAS}"

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home spectrad && install -d -o spectrad /var/lib/spectrad
COPY --from=build /installed /usr/local
COPY deploy/container/spectrad.toml /etc/spectrad/spectrad.toml
USER 10001
VOLUME /var/lib/spectrad
EXPOSE 5555 5556 9410
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "from http.client import HTTPConnection as C; c = C('127.0.0.1', 9410); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["spectrad", "run", "/etc/spectrad/spectrad.toml"]
