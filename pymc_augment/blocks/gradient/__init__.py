"""Any continuous variables, moved together by NUTS on a target with a gradient."""
