ARG PYTHON_VERSION=3.11

# The full image has the C compiler that the sketches need. It stays out of the result.
FROM python:${PYTHON_VERSION}-bookworm AS build
WORKDIR /source
COPY . .
# Optional features to install, separated by commas. pyproject.toml lists them.
ARG EXTRAS=""
RUN python -m venv /opt/ksketch \
    && /opt/ksketch/bin/pip install --no-cache-dir --constraint constraints.txt setuptools Cython \
    && /opt/ksketch/bin/pip install --no-cache-dir --constraint constraints.txt --no-build-isolation \
        ".${EXTRAS:+[$EXTRAS]}" \
    && /opt/ksketch/bin/pip uninstall --yes Cython

FROM python:${PYTHON_VERSION}-slim-bookworm
COPY --from=build /opt/ksketch /opt/ksketch
ENV PATH=/opt/ksketch/bin:$PATH PYTHONUNBUFFERED=1
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin ksketch
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001
ENTRYPOINT ["ksketch"]
CMD ["--help"]
