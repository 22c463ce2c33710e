# From the checkout's root: docker build --file deploy/Dockerfile --tag dlong .
FROM python:3.12-slim

RUN --mount=type=bind,target=/checkout pip install --no-cache-dir "/checkout[delta,duckdb,http,notebook,readers,s3,sftp,sql]"

RUN useradd --create-home --uid 1000 dlong && install --directory --owner dlong /srv/dlong
USER dlong
# A new volume takes its owner from the folder that it covers.
RUN mkdir -p /srv/dlong/data /srv/dlong/study
WORKDIR /srv/dlong
COPY --chown=dlong notebooks notebooks

RUN dlong warm

CMD ["dlong", "--help"]
