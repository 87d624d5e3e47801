# One image for the API, Ray's head and the workers. The base needs Python 3.11+ with venv.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS environment
# A new named volume takes its owner and mode from the folder that it covers.
RUN python3 -m venv /opt/hjprox \
    && useradd --uid 10001 --create-home hjprox \
    && install -d -o hjprox -g hjprox -m 700 /data /secrets \
    && install -d /objectives
ENV PATH=/opt/hjprox/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    HJPROX_HOST=0.0.0.0 \
    HJPROX_DATA_DIR=/data \
    HJPROX_OBJECTIVES=/objectives

# The source and the tools that build it stay in this stage.
FROM environment AS project
COPY . /source
RUN pip install -c /source/requirements/test.txt --target /backend hatchling \
    && PYTHONPATH=/backend pip install --no-build-isolation --no-deps --prefix /built /source

FROM environment
WORKDIR /home/hjprox
EXPOSE 8000
CMD ["hjprox", "serve"]
# Dependencies come first, so that a change of source rebuilds only a small layer.
COPY requirements/runtime.txt /opt/hjprox/
RUN pip install -r /opt/hjprox/runtime.txt
COPY --from=project /built /opt/hjprox
USER hjprox
