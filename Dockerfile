FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv
WORKDIR /source
COPY . .
RUN UV_PROJECT_ENVIRONMENT=/opt/stopewatch uv sync --frozen --no-dev --no-editable --compile-bytecode

FROM python:3.11-slim
COPY --from=build /opt/stopewatch /opt/stopewatch
RUN useradd --create-home --uid 1000 stopewatch && install -d -o stopewatch -m 700 /data /cache
ENV PATH=/opt/stopewatch/bin:$PATH NUMBA_CACHE_DIR=/cache/numba
USER stopewatch
EXPOSE 8000
CMD ["stopewatch", "serve", "/site/site.toml", "--data", "/data", "--host", "0.0.0.0"]
