# One entry for each daemon: the address of its `http` setting.
- targets: ["127.0.0.1:9410"]
