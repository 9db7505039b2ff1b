"""The default method. controller.py chooses among its kinds of step."""
