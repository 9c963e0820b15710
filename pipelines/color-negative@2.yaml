# color-negative as in release 2, which ignored colour profiles.
input:
  region: auto
  outside: enhance
steps:
  - unfade: {negative: true, scope: all}
