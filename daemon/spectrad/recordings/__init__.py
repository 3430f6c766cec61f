"""Files to samples: `recording.open_recording` is the way in, and `formats` lists what it reads."""
