def flat(streams, antennas, users):
    return streams.normal(antennas, users)
