# sdvb sweep conf=examples/sweep_3gpp_ofdm.yaml
receivers: [sdvb1, lmmse1, ep1]
scenario:
  antennas: 64
  users: 8
  subcarriers: 64
  guard_subcarriers: 4
  vectors_per_channel: 4
  channel:
    _target_: examples.sionna_channel.urban_micro
    spacing_wavelengths: ${scenario.spacing_wavelengths}
    subcarriers: ${scenario.subcarriers}
    subcarrier_hz: 120000
  normalization: column  # perfect power control, in the mean over the band
sweep: {values: [-4:4:12], block_channels: 8}
stop: {max_channels: 128}
plot: {title: "3GPP UMi with OFDM: {constellation}, {bits}, {antennas}, {users}, {spacing}"}
