# Release 2's deflicker.
input:
  sequence: true
  region: auto
  outside: enhance
steps:
  - deflicker
