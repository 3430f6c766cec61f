"""The ZeroMQ sockets: who may connect, undecoded messages in, and encoded spectra out."""
