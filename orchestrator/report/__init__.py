"""The status, tables, plots and HTML report of a campaign. Nothing here needs MLflow."""
