# A colour negative with its orange mask, scanned as it looks, made into a positive.
# For a reel, or a folder from one roll, all frames get one grade.
input:
  region: auto
  outside: enhance
  color: managed
steps:
  - unfade: {negative: true, scope: all}
