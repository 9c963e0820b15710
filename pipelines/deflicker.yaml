# Removes flicker from a reel, and changes nothing else.
input:
  sequence: true
  region: auto
  outside: enhance
  color: managed
steps:
  - deflicker: {local: true}
