"""The work that the command line, the Python API and the Airflow operators all call."""
