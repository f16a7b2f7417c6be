"""The papers' model and the monitoring model, behind the interface in `interface.py`."""
