"""Imports MLflow with settings that disable unrequested network access and limit timeouts."""

import logging
import os

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # read at import
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")  # else fetched from GitHub
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
# By default an unreachable server blocks a call for four minutes. One retry, which is immediate,
# replaces an idle connection that the server has closed.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")

import mlflow

logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)

__all__ = ["mlflow"]
