# A dask scheduler that is already running. It and its workers need this version of bigenhance.
#   bigenhance run ace -i scan.tif -o scan.zarr -c scheduler --set cluster.address=tcp://HOST:8786
cluster:
  kind: scheduler
  address: tcp://127.0.0.1:8786
  # For a tls:// address; paths are relative to this file:
  # tls: {ca_file: ca.pem, cert: client.pem, key: client.key}
