# Removes flicker from a reel, and changes nothing else.
input:
  sequence: true
  region: auto
  outside: enhance
steps:
  - deflicker: {local: true}
