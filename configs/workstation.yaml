# Two workers with a fixed memory limit, which leaves the rest of the machine for other work.
#   bigenhance run ace -i scan.tif -o scan.zarr -c workstation
cluster:
  kind: local
  workers: 2
  memory_per_worker: 2GiB
