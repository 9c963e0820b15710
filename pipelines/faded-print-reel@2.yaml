# faded-print-reel as in release 2, which ignored colour profiles.
input:
  sequence: true
  region: auto
  outside: enhance
steps:
  # The dyes faded alike from end to end, so one grade serves the reel, and night stays night.
  - unfade: {scope: all}
  - deflicker
