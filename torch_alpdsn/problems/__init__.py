"""The four calls. Each checks its arguments and builds terms for the one solver."""
