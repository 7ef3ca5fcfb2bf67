# The simulated mine, with nothing to set: docker compose -f deploy/demo.compose.yml up
# Its log gives the token that the dashboard at http://127.0.0.1:8000/ asks for.
name: stopewatch-demo
services:
  demo:
    build: ..
    image: stopewatch
    init: true
    command: ["stopewatch", "demo", "--host", "0.0.0.0", "--port", "8000"]
    ports:
      - 127.0.0.1:8000:8000
    logging:
      driver: json-file
      options:
        max-size: 20m
