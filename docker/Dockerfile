# One image for every role: Airflow's components, Celery workers and the ncc command.
FROM python:3.11-slim-bookworm

# Numba caches kernels here if it can, so the container's own file system may be read-only.
ENV AIRFLOW_HOME=/tmp/airflow HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/dags AIRFLOW__CORE__LOAD_EXAMPLES=false

COPY pyproject.toml requirements.lock README.md /src/
COPY ncc_pipeline /src/ncc_pipeline
COPY migrations /src/migrations
RUN pip install --no-cache-dir --constraint /src/requirements.lock "/src[celery]" \
    && NUMBA_CACHE_DIR=/opt/kernels python -m ncc_pipeline.engine.warm_up \
    && useradd --uid 50000 --no-create-home airflow \
    && install --directory --owner airflow /var/log/airflow
COPY dags /opt/dags

USER airflow
# Numba reads only a cache that it can also write to.
ENTRYPOINT ["sh", "-c", "cp -R /opt/kernels/. \"$NUMBA_CACHE_DIR\"; exec \"$@\"", "--"]
CMD ["ncc", "--help"]
