# This machine, with the CPUs and memory that the process may use. The same as giving no config.
cluster:
  kind: local
