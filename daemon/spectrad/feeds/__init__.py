"""Standard input, MQTT and LSL as sources of samples. A feed is a process that sends them to a daemon."""
