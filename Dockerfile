# Both images must be Debian-like and hold the same Python at the same path. The first also needs a C compiler.
ARG BUILD_IMAGE=python:3.13
ARG BASE_IMAGE=python:3.13-slim

FROM ${BUILD_IMAGE} AS build
# galois serves only --field-bits other than 8, and brings LLVM. An empty value keeps it.
ARG LEAVE_OUT=galois
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_PYTHON=/opt/tddnc/bin/python
WORKDIR /src
# The dependencies have a layer of their own, so that a change to the source does not fetch them again.
COPY pyproject.toml ./
RUN python -m venv --without-pip /opt/tddnc \
    && python -c 'import tomllib as t; print(*t.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        | grep -v "^${LEAVE_OUT}[^a-z]" > requirements.txt \
    && python -m pip install --requirement requirements.txt
COPY setup.py README.md ./
COPY tddnc tddnc
RUN TDDNC_EXTENSION=require python -m pip install --no-deps .

FROM ${BASE_IMAGE} AS runtime
RUN if ! command -v tc || ! command -v ping; then \
        apt-get update \
        && apt-get install --yes --no-install-recommends iproute2 iputils-ping \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && useradd --uid 1000 --create-home tddnc \
    && install -d -o tddnc -g tddnc /data
COPY --from=build /opt/tddnc /opt/tddnc
ENV PATH=/opt/tddnc/bin:$PATH
WORKDIR /data

# What netem/compose.yaml runs. It is root, because Docker grants NET_ADMIN to no one else.
FROM runtime AS testbed
# A copy loses the file capability that would keep ping from starting without NET_RAW.
RUN cp "$(command -v ping)" /opt/tddnc/bin/ping
COPY netem /netem
# Without its capabilities, root cannot write to another user's /data.
WORKDIR /tmp
ENTRYPOINT ["python", "-u", "/netem/station.py"]

FROM runtime
USER 1000:1000
# Any user id that `docker run --user` picks can keep its records of unfinished transfers here.
ENV XDG_STATE_HOME=/tmp/state
EXPOSE 9420/udp
ENTRYPOINT ["tddnc"]
CMD ["--help"]
