"""The last step of alerting: delivering what the monitor stage, or a failed run, has raised."""
