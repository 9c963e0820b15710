# A slide or print whose dyes have faded unevenly.
# For a folder from one roll, add --set unfade.scope=all: many pictures say more than one.
input:
  region: auto
  outside: enhance
  color: managed
steps:
  - unfade
