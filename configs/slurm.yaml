# From 2 to 50 Slurm jobs, following the amount of work. Copy this file and fill in your site's names.
cluster:
  kind: slurm
  interface: ib0          # the network that the nodes share with this machine; turns TLS on
  workers: 2
  max_workers: 50
  threads_per_worker: 4
  memory_per_worker: 8GiB
  walltime: "02:00:00"    # of each job; workers are replaced, so the run may take longer
  # queue: normal
  # account: my-project
  # directives: [--qos=long]
  # prologue: [module load python]
  # log_directory: logs   # keeps the jobs' logs, even if all goes well
