# Workers with your own package and simulator. Build the hjprox image first.
ARG HJPROX_IMAGE=hjprox
FROM ${HJPROX_IMAGE}
USER root
COPY external_program/cooling.c /usr/local/src/
RUN pip install mpmath==1.3.0 \
    && apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
    && gcc -O2 -o /usr/local/bin/cooling /usr/local/src/cooling.c
USER hjprox
