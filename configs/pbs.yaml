# Ten PBS jobs. Copy this file and fill in your site's names.
cluster:
  kind: pbs
  interface: ib0          # the network that the nodes share with this machine; turns TLS on
  workers: 10
  threads_per_worker: 4
  memory_per_worker: 8GiB
  walltime: "02:00:00"    # of each job; workers are replaced, so the run may take longer
  # queue: workq
  # account: my-project
  # directives: [-l place=free]
  # prologue: [module load python]
  # log_directory: logs   # keeps the jobs' logs, even if all goes well
