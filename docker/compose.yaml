# Secrets come from docker/.env; docs/airflow.md shows how to write it.
name: ncc

x-airflow: &airflow
  build: { context: .., dockerfile: docker/Dockerfile }
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:exec,mode=1777"]
  volumes: ["logs:/var/log/airflow"]
  depends_on:
    migrate: { condition: service_completed_successfully }
  environment: &environment
    NCC_DATABASE_URL: postgresql://pipeline:${PIPELINE_PASSWORD:?see docs/airflow.md}@postgres/ncc
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: &metadata postgresql+psycopg://airflow:${AIRFLOW_DATABASE_PASSWORD:?}@postgres/airflow
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC: *metadata
    AIRFLOW__API__SECRET_KEY: ${AIRFLOW_SECRET_KEY:?see docs/airflow.md}
    AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW_JWT_SECRET:?see docs/airflow.md}
    AIRFLOW__CORE__FERNET_KEY: ${AIRFLOW_FERNET_KEY:?see docs/airflow.md}
    AIRFLOW__CORE__EXECUTOR: ${AIRFLOW_EXECUTOR:-LocalExecutor}
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__PARALLELISM: ${AIRFLOW_PARALLELISM:-8}
    AIRFLOW__CELERY__BROKER_URL: redis://redis:6379/0
    AIRFLOW__CELERY__RESULT_BACKEND: db+postgresql+psycopg://airflow:${AIRFLOW_DATABASE_PASSWORD:?}@postgres/airflow
    AIRFLOW__LOGGING__BASE_LOG_FOLDER: /var/log/airflow

x-health: &health { interval: 30s, timeout: 20s, retries: 5, start_period: 90s }

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: ncc
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?see docs/airflow.md}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["data:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which the server does not offer until its first start is complete.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=ncc]
      interval: 5s
      retries: 20

  # Only these two services, which end before the others start, know the superuser's password.
  roles:
    image: postgres:17
    command: [psql, --host=postgres, --username=ncc, --file=/roles.sql]
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?}
      PIPELINE_PASSWORD: ${PIPELINE_PASSWORD:?}
      AIRFLOW_DATABASE_PASSWORD: ${AIRFLOW_DATABASE_PASSWORD:?see docs/airflow.md}
    volumes: ["./roles.sql:/roles.sql:ro"]
    depends_on:
      postgres: { condition: service_healthy }

  migrate:
    <<: *airflow
    restart: "no"
    command: [sh, -c, ncc db grant pipeline --as worker && airflow db migrate]
    environment:
      <<: *environment
      NCC_DATABASE_URL: postgresql://ncc:${POSTGRES_PASSWORD:?}@postgres/ncc
    depends_on:
      roles: { condition: service_completed_successfully }

  api-server:
    <<: *airflow
    command:
      - sh
      - -c
      - >-
        printf '{"admin": "%s"}' "$$ADMIN_PASSWORD" > /tmp/passwords.json && exec airflow api-server --port 8080
    environment:
      <<: *environment
      ADMIN_PASSWORD: ${AIRFLOW_ADMIN_PASSWORD:?see docs/airflow.md}
      AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE: /tmp/passwords.json
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/api/v2/version')"]

  scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]
    depends_on: &after_the_api_server
      api-server: { condition: service_healthy }
    healthcheck: { <<: *health, test: [CMD, airflow, jobs, check, --job-type, SchedulerJob, --local] }

  dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]
    healthcheck: { <<: *health, test: [CMD, airflow, jobs, check, --job-type, DagProcessorJob, --local] }

  triggerer:
    <<: *airflow
    command: [airflow, triggerer, --skip-serve-logs]
    healthcheck: { <<: *health, test: [CMD, airflow, jobs, check, --job-type, TriggererJob, --local] }

  redis:
    image: redis:7
    profiles: [celery]
    restart: unless-stopped
    healthcheck: { test: [CMD, redis-cli, ping], interval: 5s, retries: 20 }

  worker:
    <<: *airflow
    profiles: [celery]
    command: [airflow, celery, worker, --skip-serve-logs, --concurrency, "2"]
    deploy: { replicas: 2 }
    depends_on:
      <<: *after_the_api_server
      redis: { condition: service_healthy }
    healthcheck:
      <<: *health
      test:
        - CMD-SHELL
        - celery --app airflow.providers.celery.executors.celery_executor.app inspect ping --destination "celery@$$(hostname)"

volumes:
  data:
  logs:
