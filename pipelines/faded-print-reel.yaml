# A reel of faded print film, as a folder of frames or a video:
#   bigenhance run faded-print-reel -i reel/ -o restored/
input:
  sequence: true
  region: auto
  outside: enhance
  color: managed
steps:
  # The dyes faded alike from end to end, so one grade serves the reel, and night stays night.
  - unfade: {scope: all}
  - deflicker
